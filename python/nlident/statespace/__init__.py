"""State-space black boxes: a subspace start, refined with or without a network beside it."""
