"""The life of a stored run: its plan, its workers, its staging folder and its journal."""
