"""The back ends for accelerators: one parallel scan, over recursions in torch or in Triton."""
