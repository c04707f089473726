"""The .hktex file: integer codes, their entropy coding and the container (docs/file-format.md)."""
