"""The result of denoising every image of a path."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

from ..errors import without_credentials
from ..exporting import is_zarr
from ..image import Image
from ..opening import Contents, open_image


class Experiment(Mapping[str, Image]):
    """What `process` returns for ``series="all"``: the results by the names of their sources' series.

    Each is opened, lazily, when it is looked up.

    Attributes
    ----------
    path
        The store or the folder.
    notes
        What was assumed, what was not copied, and whether an interrupted run was continued.
    """

    def __init__(
        self,
        path: str,
        places: Mapping[str, str],
        notes: tuple[str, ...] = (),
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        self.path, self.notes = without_credentials(path), notes
        self._location, self._places, self._options = path, dict(places), storage_options

    def __getitem__(self, name: str) -> Image:
        place = self._places[name]
        if place and not is_zarr(self.path):
            return open_image(f"{self._location}/{place}", storage_options=self._options)
        return self._contents.open(list(self._places).index(name) if place.isdecimal() else place or None)

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)

    def __repr__(self) -> str:
        return f"<Experiment {self.path!r}: {len(self)} image(s)>"

    @cached_property
    def _contents(self) -> Contents:
        return Contents(self._location, self._options)
