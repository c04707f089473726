"""From a goal to a texture: the pipeline, and the one loop with its targets and density control."""
