"""Recursions with a sequence, or a piece of one, in each vector lane.

Nothing is padded or summed across lanes, and each transition weight is read once for all of them,
which makes this the faster form wherever the lanes can be filled. Start reading at `calls.py`.
"""
