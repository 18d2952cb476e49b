"""The models and problems that the benchmarks run."""
