"""Tries other starts when a local fit has plainly gone astray."""
