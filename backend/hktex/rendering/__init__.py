"""Mitsuba: the kernel texture, scenes, cameras, metrics and the multi-view target."""
