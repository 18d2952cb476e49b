"""Turns what the benchmarks measured into the tables and the chart of the manual."""
