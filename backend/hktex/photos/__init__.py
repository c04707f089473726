"""These modules make photographs agree, fuse them on the surface and fit to them.

Only a fit under a known light needs Mitsuba.
"""
