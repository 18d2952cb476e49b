"""A model in somebody else's simulator. Private."""
