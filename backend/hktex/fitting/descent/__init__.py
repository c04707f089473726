"""One step of a fit is made of these parts: sampling, Adam, rebuilds and density control."""
