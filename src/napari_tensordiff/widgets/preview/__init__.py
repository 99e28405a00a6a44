"""Pictures of a result that is not computed yet: on the canvas, and side by side."""
