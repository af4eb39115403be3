"""The `inertial` feature bank as one compiled pass, with a window in each SIMD lane.

Scratch arrays are float64 and have the lanes as their last axis. Start reading at `bank.py`.
"""
