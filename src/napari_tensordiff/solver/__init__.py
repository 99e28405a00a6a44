"""Filters of one image or sequence in memory. Each is an `Operation`."""
