"""The local model's fit in Dr.Jit alone. Each module is the twin of one on the host."""
