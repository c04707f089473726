"""These modules render with Mitsuba: the kernel texture, scenes, pictures and their metrics."""
