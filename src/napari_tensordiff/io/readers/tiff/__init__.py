"""TIFF and its dialects. `reader.read` opens a file; the other modules read what each dialect adds."""
