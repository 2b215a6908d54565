"""The Numba backend: Numba loops and threads around a step emitted as explicit SIMD code."""
