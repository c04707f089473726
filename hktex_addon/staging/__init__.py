"""A scratch scene that shows what the user's shows, in a form that the glTF add-on exports whole."""
