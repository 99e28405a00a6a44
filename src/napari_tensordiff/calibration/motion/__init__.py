"""What is measured of a sequence, besides the noise of its frames."""
