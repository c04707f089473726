"""These modules give a material that keeps its images the smallest ones that keep its look."""
