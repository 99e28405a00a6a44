"""The expected error of each pixel of a result."""
