"""Fluorescence lifetime images, whose channels are the bins of the photons' arrival time."""
