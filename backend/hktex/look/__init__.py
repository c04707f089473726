"""Whether a result looks like its source: the views, the check, the estimate and their settings."""
