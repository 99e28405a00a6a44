"""The `tensordiff` command. A subcommand's module is imported only to run it, so that help is instant."""

import atexit
import os
import sys
import threading
from collections.abc import Sequence
from importlib import import_module
from io import TextIOWrapper

from .console import Console
from .parser import parse

INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. The status is 0, or 1 after a failure, 2 for wrong usage and 130 after Ctrl-C."""
    _escape_output()
    options = parse(sys.argv[1:] if argv is None else argv)
    with Console(options.quiet, options.debug) as console:
        try:
            with console.reporting():
                module = import_module(f".{options.module}", __name__)
                getattr(module, options.command)(options, console)
        except KeyboardInterrupt:
            resumable = hasattr(options, "scheduler") and not getattr(options, "dry_run", False)
            console.alert("interrupted" + "; run the same command again to continue" * resumable + ".")
            if argv is None:  # this process is the command, not a caller's
                _abandon_threads()
            return INTERRUPTED
    return int(console.failures > 0)


def _escape_output() -> None:
    """Spell out what the console's encoding lacks. Windows redirects output in cp1252, which has no Greek."""
    if isinstance(sys.stdout, TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")


def _abandon_threads() -> None:
    """Exit at once if a thread is still compiling or calibrating. Python would wait for it."""
    if any(thread.name.startswith("tensordiff") for thread in threading.enumerate()):
        atexit._run_exitfuncs()  # removes temporary files
        os._exit(INTERRUPTED)
