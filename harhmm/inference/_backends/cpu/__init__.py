"""The CPU back end: Numba kernels with explicit SIMD vectors.

A vector holds consecutive states of one sequence in `state_parallel`, and one state of several
sequences in `batch_parallel`. Start reading at `backend.py`.
"""
