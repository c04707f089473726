"""Baked light: plan a bake for Cycles, clean it, fit kernels to it, and turn it into plain glTF."""
