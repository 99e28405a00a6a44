"""Blocks and halos, and the ways of running them: on threads, as a Dask graph, into a store."""
