"""What an expert would write without nlident. Nothing here imports it.

The benchmarks import these modules inside their tests, so that a new process that times our first
call has not loaded Numba or JAX.
"""
