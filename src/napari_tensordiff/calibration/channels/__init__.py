"""Which channels show one scene, and the basis in which they are denoised."""
