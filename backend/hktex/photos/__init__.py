"""Make photographs agree with each other, and fuse them on the surface. None of it needs Mitsuba."""
