"""The record of a run in its staging folder: what it computes, and which blocks are finished."""

import json
import logging
import os
import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Self

from ..io.errors import refusal
from .disk import flush
from .plan import Plan

logger = logging.getLogger("napari_tensordiff")

VERSION = 2
_RUN, _BLOCKS = "run.json", "blocks.log"
_LINE = re.compile(r"(\d{1,9}) (\d{1,12}) ([0-9a-f]{8}) ([0-9a-f]{8});")


class Receipt(NamedTuple):
    """The checksums of a finished block."""

    read: int  #: of its pixels in the job's sources; 0 after the first pass
    written: int  #: of its files


@dataclass
class Journal:
    folder: Path
    task: dict[str, Any]  #: what is computed; a run continues only if this is equal
    plan: Plan
    #: Names the stores. Tasks that outlive their run cannot write into a later one's.
    run: str = field(default_factory=lambda: os.urandom(3).hex())
    #: By pass and block.
    finished: dict[int, dict[int, Receipt]] = field(default_factory=lambda: defaultdict(dict))

    @property
    def store(self) -> Path:
        """Where the result grows. The names of the other stores begin alike."""
        return self.folder / self.run

    @classmethod
    def load(cls, folder: Path) -> Self | None:
        """The journal of an interrupted run, or None if it finished no block or cannot be continued."""
        try:
            stored = json.loads((folder / _RUN).read_bytes())
            if (version := stored["version"]) == VERSION:
                plan = Plan(**stored["plan"] | {"block": tuple(stored["plan"]["block"])})
                journal = cls(folder, dict(stored["task"]), plan, stored["run"])
                journal._read_blocks()
                return journal if journal.finished and journal.run.isalnum() else None
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError, AttributeError):
            start_afresh(folder, "has a damaged record")
            return None
        if version == 1:
            start_afresh(folder, "is of an earlier release, which kept no checksums of its chunks")
            return None
        cause = f"this interrupted run has format version {version}, and this release continues {VERSION}"
        raise refusal(folder, cause, "finish it with the release that began it, or delete the folder")

    def _read_blocks(self) -> None:
        with (self.folder / _BLOCKS).open(encoding="ascii", errors="replace") as lines:
            for match in filter(None, (_LINE.match(line) for line in lines)):
                self.finished[int(match[1])][int(match[2])] = Receipt(int(match[3], 16), int(match[4], 16))

    def save(self) -> None:
        stored = {"version": VERSION, "run": self.run, "task": self.task, "plan": self.plan._asdict()}
        (self.folder / _RUN).write_text(json.dumps(stored, indent=2), encoding="ascii")
        (self.folder / _BLOCKS).touch()
        self.flush()

    def add(self, number: int, block: int, receipt: Receipt) -> None:
        """Note a block whose files are all written. A line that is cut short lacks its semicolon."""
        with (self.folder / _BLOCKS).open("a", encoding="ascii") as file:
            file.write(f"\n{number} {block} {receipt.read:08x} {receipt.written:08x};")
        self.finished[number][block] = receipt

    def flush(self) -> None:
        for path in self.folder / _RUN, self.folder / _BLOCKS, self.folder:
            flush(path)


def start_afresh(folder: Path, objection: str) -> None:
    """Say why the finished blocks are given up."""
    logger.warning("Starting afresh: the interrupted run in %s %s.", folder, objection)
