"""Explicit SIMD vectors for the compiled kernels, and functions of them."""
