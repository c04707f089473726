"""What the buttons do, as plain functions. None changes the scene before its job has succeeded."""
