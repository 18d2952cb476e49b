"""Models and results in files. Private."""
