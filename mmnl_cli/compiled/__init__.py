"""What the Numba kernels share: their decorators and cache, SIMD operations, threads and a hash."""
