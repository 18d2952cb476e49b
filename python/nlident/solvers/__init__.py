"""Optimisers. They see a least-squares problem, never a model. Private."""
