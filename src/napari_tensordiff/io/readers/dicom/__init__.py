"""DICOM files and folders of them. `reader.read` opens either; the other modules read tags and pixels."""
