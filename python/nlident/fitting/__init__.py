"""The entry points `fit` and `objective`."""

from nlident.fitting.entry import fit, objective

__all__ = ["fit", "objective"]
