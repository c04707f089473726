"""`convert --simplify`: fewer triangles, with the look and the shape transferred to kernels."""
