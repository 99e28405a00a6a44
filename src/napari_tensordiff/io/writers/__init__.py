"""One module a format. Those of single files have ``check(image, dtype)`` and ``write(image, path, record)``."""
