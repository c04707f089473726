"""These modules round a finished fit to the integers that its file holds."""
