"""What the user has asked of the Denoise widget, and which result is therefore on the screen."""
