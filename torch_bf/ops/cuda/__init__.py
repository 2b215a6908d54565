"""The CUDA backend: C++ source, generated or in ``.cu`` files, that NVRTC compiles on first use."""
