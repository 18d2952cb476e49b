"""Fits on an executor's workers. Private."""
