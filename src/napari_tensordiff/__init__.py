"""Structure-tensor PDE denoising for microscopy and medical images."""
