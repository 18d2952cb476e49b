"""Turns expression graphs into machine code."""
