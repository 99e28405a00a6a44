"""Zeiss CZI. `reader.read` opens a file, through czifile or else Zeiss's libCZI."""
