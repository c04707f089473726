"""The glTF format: reading documents, writing them, and rewriting them with kernels."""
