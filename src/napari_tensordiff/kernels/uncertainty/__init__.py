"""The loops behind the error bars."""
