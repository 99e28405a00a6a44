"""The algorithms of inpainting, magnification and flow pictures."""
