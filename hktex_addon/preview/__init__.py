"""The result inside Blender: stored payload, attributes, data image and node trees."""
