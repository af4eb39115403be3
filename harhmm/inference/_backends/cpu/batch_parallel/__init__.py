"""Recursions with a sequence, or a chunk of one, in each SIMD lane.

Nothing is padded or summed across lanes, and each transition weight is read once for all of them,
so these are the faster kernels wherever the lanes can be filled. Start reading at `driver.py`.
"""
