"""The Triton backend: one thread per (item, chunk of time, bin), its matrices in registers."""
