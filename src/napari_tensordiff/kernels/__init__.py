"""Serial float32 Numba kernels on plain arrays. They know nothing of axes, models or files."""
