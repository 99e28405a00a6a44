"""The fitted measurement of the noise, and what it tells the fitted diffusion."""
