"""The public functions, such as `denoise` and `process`. The manual and these modules call them verbs."""
