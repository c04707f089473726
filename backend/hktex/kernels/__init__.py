"""Kernel models: parameters in, footprints out."""
