"""Channels that are denoised together: under one filter, or in a basis taken from the data."""
