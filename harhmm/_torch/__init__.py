"""What the package needs of torch: devices, modes, random numbers and tracing."""
