"""Meshes, materials and cameras, written to a job folder."""
