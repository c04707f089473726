"""These modules take a request and a source field to a texture. `surface_fit.py` is the way in."""
