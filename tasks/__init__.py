"""What `dev.py` does. These modules need only Python's own library."""
