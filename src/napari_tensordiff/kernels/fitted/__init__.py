"""Kernels of the fitted diffusion: one stage, and the passes between the levels of its pyramid."""
