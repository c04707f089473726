"""These modules decide which repeated or tiled faces share their kernels."""
