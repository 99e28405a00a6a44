"""``python -m napari_tensordiff`` is the `tensordiff` command."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
