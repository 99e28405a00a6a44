"""Cut a computation into blocks and tiles, and run them on threads or as a Dask graph."""
