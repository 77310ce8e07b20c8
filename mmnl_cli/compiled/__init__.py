"""What every Numba kernel stands on: the decorator, its cache, threads and vector operations."""
