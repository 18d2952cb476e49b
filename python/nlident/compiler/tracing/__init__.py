"""Calls a NumPy function once, with symbols, to record its expression graph."""
