"""A model on its experiments: engines, parts, tasks and steps. Private."""
