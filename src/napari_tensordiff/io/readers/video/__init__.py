"""Video in AVI, MP4 and Matroska, through PyAV."""
