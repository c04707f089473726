"""Where a fit runs: its arrays, its evaluator and its rebuilds."""
