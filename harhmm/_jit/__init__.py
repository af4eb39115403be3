"""What every Numba kernel is made with: compilation, threads and explicit SIMD vectors."""
