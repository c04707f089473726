"""The one fitting loop, with its targets, optimiser and density control."""
