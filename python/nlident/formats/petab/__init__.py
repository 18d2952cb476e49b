"""Reads a PEtab problem. Its formulas become trees of known operations, and are never executed."""
