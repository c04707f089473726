"""These modules hold the paper's own sampling and density control, for its preset."""
