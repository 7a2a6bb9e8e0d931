"""Run one source with NumPy, or compile it with Numba."""
