"""Kernels of the named PDEs: the structure tensor, its spectrum, and explicit steps."""
