"""The fitted diffusion, which is the default method: its pyramid and the stages that run on it."""
