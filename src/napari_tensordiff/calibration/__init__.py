"""Calibration: measure the noise on a sample of an image, and choose the parameters that make a recipe.

A sample is a few small patches that are spread over the image. `deciding.decided` is the entry point.
"""
