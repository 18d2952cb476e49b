"""Model definitions, and their evaluation on data. Private."""
