"""Mitsuba: the kernel texture, scenes, pictures, metrics and the multi-view target."""
