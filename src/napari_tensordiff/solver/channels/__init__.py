"""Channels that are denoised together, through their principal components or as parts of complex pixels.

`in_basis.InBasis` is the entry point. A channel is *whitened* by taking off its mean and dividing by the
standard deviation (*deviation*) of its noise there. Arrays are *flat*, `(channel, pixel)`, as `sheet.Sheet`
lays them out. A *box* is a pixel's neighbourhood of 5×5 or 3×3×3. The *misfit* is the residual: the whitened
channels less what the denoised components explain.
"""
