"""Kernels that align the frames of a sequence and compare them."""
