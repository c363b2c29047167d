"""The form for a GPU: many runs in lock step, with few kernels and no loops inside a slot."""

TEAM = 32
"""The threads that share one run's auction in the kernel. They are one warp of a GPU."""
