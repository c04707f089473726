"""The footprint table and its evaluators."""
