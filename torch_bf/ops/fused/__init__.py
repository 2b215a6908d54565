"""From a recursion's step to straight-line real arithmetic, shared by the CPU and CUDA backends."""
