"""The page that shows a GLB in a browser."""
