"""Paths that hold several images: what they hold, and how a result is arranged in the same shape."""
