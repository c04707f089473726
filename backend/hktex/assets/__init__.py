"""Whole glTF assets: convert their images to kernels, open those, and bake them back."""
