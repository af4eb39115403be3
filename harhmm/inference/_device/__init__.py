"""The back ends for accelerators: one algorithm over steps in plain torch or in Triton."""
