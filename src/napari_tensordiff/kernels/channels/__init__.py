"""The loops that work across the channels of an image."""
