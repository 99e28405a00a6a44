"""Step sizes, and time stepping of one block in memory."""
