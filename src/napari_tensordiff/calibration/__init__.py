"""From a sample of an image to a recipe: the noise model, and the search for parameters."""
