"""The entry point `identify`."""

from nlident.identifying.entry import identify

__all__ = ["identify"]
