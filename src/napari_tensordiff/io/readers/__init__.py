"""A module or a folder for each format, with ``read(request) -> Image``, and what they share."""
