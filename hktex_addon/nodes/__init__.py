"""Shader nodes: what feeds what, which parts kernels can replace, and how to rewire a copy."""
