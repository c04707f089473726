"""A texture for programs that know no kernels: baked images, and Blender's preview."""
