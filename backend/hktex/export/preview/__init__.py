"""The footprint table as the float image that Blender's nodes read (docs/preview.md)."""
