"""Measurements for the docs. Run each as a module: `python -m benchmarks.inference`."""
