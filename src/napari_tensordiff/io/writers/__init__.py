"""One module a format. Those of single files have ``DTYPES``, ``objection`` and ``write``."""
