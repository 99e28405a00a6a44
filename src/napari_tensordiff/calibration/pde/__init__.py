"""The search for a named PDE's contrast, window and time."""
