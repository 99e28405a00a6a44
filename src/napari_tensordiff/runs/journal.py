"""The record of a run in its staging folder: what it computes, and which blocks are finished."""

import json
import re
import uuid
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from ..io.errors import refusal
from .plan import Plan

VERSION = 1
_RUN, _BLOCKS = "run.json", "blocks.log"
_LINE = re.compile(r"(\d+) (\d+) ([0-9a-f]*);")


@dataclass
class Journal:
    folder: Path
    task: dict[str, Any]  #: what is computed; a run continues only if this is equal
    plan: Plan
    #: Names the folder of the data. Tasks that outlive their run cannot write into a later one's.
    run: str = field(default_factory=lambda: uuid.uuid4().hex[:12])
    #: By step and block, the checksum of the source pixels that were read.
    finished: dict[int, dict[int, str]] = field(default_factory=lambda: defaultdict(dict))

    @property
    def data(self) -> Path:
        return self.folder / f"data-{self.run}"

    @classmethod
    def load(cls, folder: Path) -> Self | None:
        """The journal of an interrupted run, or None if it finished no block or cannot be read."""
        try:
            stored = json.loads((folder / _RUN).read_bytes())
            if (version := stored["version"]) == VERSION:
                plan = Plan(**stored["plan"] | {"block": tuple(stored["plan"]["block"])})
                journal = cls(folder, stored["task"], plan, stored["run"])
                journal._read_blocks()
                return journal if journal.finished and journal.run.isalnum() else None
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None
        cause = f"this interrupted run has format version {version}, and this release continues {VERSION}"
        raise refusal(folder, cause, "finish it with the release that began it, or delete the folder")

    def _read_blocks(self) -> None:
        with (self.folder / _BLOCKS).open(encoding="ascii", errors="replace") as lines:
            for match in filter(None, (_LINE.fullmatch(line.strip()) for line in lines)):
                self.finished[int(match[1])][int(match[2])] = match[3]

    def save(self) -> None:
        stored = {"version": VERSION, "run": self.run, "task": self.task, "plan": self.plan._asdict()}
        (self.folder / _RUN).write_text(json.dumps(stored, indent=2), encoding="ascii")

    def add(self, step: int, block: int, checksum: str) -> None:
        """Note a block whose chunks are all stored. A line that is cut short lacks its semicolon."""
        with (self.folder / _BLOCKS).open("a", encoding="ascii") as file:
            file.write(f"\n{step} {block} {checksum};")
        self.finished[step][block] = checksum
