"""From a NumPy function to machine code. Private."""
