"""The backend as a subprocess: finding it, installing it, and following its progress."""
