"""The record of a run in its staging folder: what it computes, and which blocks are finished."""

import json
import logging
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..io.errors import refusal
from ..solver.operation import never_stop
from .location import Location
from .plan import Plan
from .remote import StoreError
from .staging import StagingFolder

logger = logging.getLogger("napari_tensordiff")

VERSION = 3
RUN_FILE = "run.json"
_OUTSIDE = re.compile(r"^/|^.:|\\|(^|/)\.\.(/|$)")  # a path that would lead out of the result
_BEGUN = re.compile(r"(\d{1,9}) (\{.*\});")
_FINISHED = re.compile(r"(\d{1,9}) (\d{1,9}) (\d{1,12}) ([0-9a-f]{8}) ([0-9a-f]{8});")


class Receipt(NamedTuple):
    """The checksums of a finished block."""

    read: int  #: of its pixels in the job's sources; 0 after the first pass
    written: int  #: of its files


@dataclass
class Journal:
    """The finished blocks of one image. It is one part of a `Logbook`."""

    staging: StagingFolder
    image: int  #: its number in the log
    task: dict[str, Any]  #: what is computed; a run continues only if this is equal
    plan: Plan
    #: By pass and block.
    finished: dict[int, dict[int, Receipt]] = field(default_factory=lambda: defaultdict(dict))

    @property
    def count(self) -> int:
        """How many blocks are finished."""
        return sum(map(len, self.finished.values()))

    def add(self, number: int, block: int, receipt: Receipt) -> None:
        """Note a block whose files are all written. A line that is cut short lacks its semicolon."""
        self.staging.append_log(f"{self.image} {number} {block} {receipt.read:08x} {receipt.written:08x};")
        self.finished[number][block] = receipt


class Logbook:
    """The journals of all images of a result. It changes nothing in the folder until an image is begun."""

    def __init__(self, staging: StagingFolder, several: bool = False) -> None:
        """With `several`, the result holds more than one image alone."""
        self.staging, self.several = staging, several
        self.run = ""  #: names the stores, so that tasks which outlive their run cannot spoil a later one
        self.journals: dict[str, Journal] = {}  #: by the path of the image in the result
        #: For each kind of image in an experiment, the names of those that its recipe was measured on.
        self.samples: dict[str, list[str]] = {}
        self.changed = False
        self._objections: set[str] = set()
        try:
            self._load(json.loads((staging.root / RUN_FILE).read()))
        except FileNotFoundError:
            self.run, self.journals = "", {}
        except json.JSONDecodeError, UnicodeError, KeyError, TypeError, AttributeError:
            self.run, self.journals, self.samples = "", {}, {}
            self.object("has a damaged record")

    @property
    def result(self) -> Location:
        """Return the location of the unfinished result in the staging folder."""
        return self.staging.root / self.run

    def _load(self, stored: dict[str, Any]) -> None:
        if (version := stored["version"]) in range(1, VERSION):
            return self.object("is of an earlier release, which recorded its blocks in another way")
        if version != VERSION:
            cause = f"this interrupted run has format version {version}, and this release continues {VERSION}"
            raise refusal(
                self.staging.root, cause, "finish it with the release that began it, or delete the folder"
            )
        if not stored["run"].isalnum():
            raise KeyError("run")
        self.samples = {kind: list(map(str, names)) for kind, names in stored["samples"].items()}
        numbered: dict[int, Journal] = {}
        journals: dict[str, Journal] = {}
        for line in self.staging.read_log():
            if (match := _FINISHED.match(line)) and (journal := numbered.get(int(match[1]))):
                journal.finished[int(match[2])][int(match[3])] = Receipt(int(match[4], 16), int(match[5], 16))
            elif match := _BEGUN.match(line):
                begun, image = json.loads(match[2]), int(match[1])
                if _OUTSIDE.search(begun["path"]):
                    raise KeyError("path")
                plan = Plan(**begun["plan"] | {"block": tuple(begun["plan"]["block"])})
                journals[begun["path"]] = numbered[image] = Journal(
                    self.staging, image, dict(begun["task"]), plan
                )
        if stored["several"] != self.several:
            return self.object("had another number of images")
        self.run, self.journals = stored["run"], journals

    def object(self, objection: str) -> None:
        """Log why finished blocks cannot be kept, once for each reason."""
        if objection not in self._objections:
            self._objections.add(objection)
            where = " for some images" if self.several and self.run else ""
            logger.warning(
                "Starting afresh%s: the interrupted run in %s %s.", where, self.staging.root, objection
            )

    def begin(self, path: str, task: dict[str, Any], plan: Plan) -> Journal:
        """Start the image at a path in the result from nothing."""
        first, self.changed = not self.changed, True
        if not (self.run and self.several):
            self.staging.clear()
            self.run, self.journals = os.urandom(3).hex(), {}
        if first:
            self._save()
        image = self.journals[path].image if path in self.journals else len(self.journals)
        self.staging.append_log(
            f"{image} {json.dumps({'path': path, 'task': task, 'plan': plan._asdict()})};"
        )
        self.journals[path] = Journal(self.staging, image, task, plan)
        return self.journals[path]

    def _save(self) -> None:
        stored = {"version": VERSION, "run": self.run, "several": self.several, "samples": self.samples}
        (self.staging.root / RUN_FILE).write(json.dumps(stored).encode("ascii"))
        self.staging.root.secure([RUN_FILE], never_stop)

    @contextmanager
    def tidy(self, continuable: bool = True) -> Iterator[None]:
        """After an error in the body, remove what a later run could not continue from."""
        try:
            yield
        except BaseException as error:
            useful = continuable and any(journal.count for journal in self.journals.values())
            if self.changed and not useful and not isinstance(error, StoreError):
                with suppress(StoreError):
                    self.staging.clear()
            raise
