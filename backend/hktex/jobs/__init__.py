"""What the Blender add-on asks of the backend, through a job folder."""
