"""Find out which channels show one scene, and the principal components through which they are denoised.

A channel is *whitened* by taking off its mean and dividing by the standard deviation of its noise there. The
*basis* is the leading principal components of the whitened channels. *Deviation* is short for standard
deviation.
"""
