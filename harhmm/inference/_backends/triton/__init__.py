"""The back end for CUDA devices. `steps` launches the kernels for `scan`."""
