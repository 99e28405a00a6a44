"""The plot of original and result along a line, or along an axis."""
