"""A folder that keeps each result of a study as soon as it is there."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from msm_jax._files import archives, fingerprint, migrations, saving
from msm_jax._files.identity import Call
from msm_jax._posterior.fit import Fit

_CALL = "call.npz"


class Saved(NamedTuple):
    """A summary's result, without the structure that only the function itself can give."""

    leaves: list[np.ndarray]
    unmixed: bool


class Checkpoint:
    """A folder with each data set's fit or, under a `summary`, that function's result.

    Each function has its own files, so another one starts afresh and loses none. One fit stays
    beside them, to be summarised again for the results' structure. A file that cannot be read
    counts as not there, and so is made again.
    """

    def __init__(self, folder: Any, call: Call, sums: dict[str, int]) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a folder, not {folder!r}.")
        self._folder, self._needs_fit = Path(folder).expanduser(), True
        if self._folder.is_file():
            raise ValueError(f"checkpoint={folder} is a file. Give a folder.")
        self._folder.mkdir(parents=True, exist_ok=True)
        function = None if call.summary is None else fingerprint.of(call.summary)
        self._call, self._suffix = {"sums": sums, "function": function}, ""
        saved = self._saved_call()
        if saved is not None:
            saved = migrations.of_call(saved, call, self._call, self)
            if differing := [name for name in sums if sums[name] != saved["sums"].get(name)]:
                self.refuse(f"is from a call with different {' and '.join(differing)}")
            self._suffix = f"-{function}" * (saved["function"] != function)
            self._call["function"] = saved["function"]
        if saved is None or _header(self._folder / _CALL) != saved:
            archives.write(self._folder / _CALL, "call", self._call, {})

    def fits(self) -> Iterator[tuple[int, Fit]]:
        """Yield each fit that can be read, with its index."""
        for path in sorted(self._folder.glob("fit-*.npz")):
            if (fit := _unless_damaged(saving.read_one, path)) is not None:
                yield int(path.stem[4:]), fit

    def fit(self, index: int) -> Fit | None:
        return _unless_damaged(saving.read_one, self._folder / f"fit-{index}.npz")

    def summary(self, index: int) -> Saved | None:
        def parse(header: Any, archive: Any) -> Saved:
            return Saved([archive[str(x)] for x in range(header["leaves"])], header["unmixed"])

        return _unless_damaged(archives.read, self._summary_path(index), {"summary": parse})

    def keep(self, index: int, fit: Fit, summary: Any, unmixed: bool) -> None:
        summarised = self._call["function"] is not None
        if not summarised or (self._needs_fit and next(self.fits(), None) is None):
            saving.write(self._folder / f"fit-{index}.npz", fit, {"call": self._call})
        self._needs_fit = False
        if summarised:
            leaves = jax.tree.leaves(summary)
            if any(leaf.dtype.hasobject for leaf in leaves):
                raise TypeError("With checkpoint=, summary must return numbers or strings.")
            arrays = {str(number): leaf for number, leaf in enumerate(leaves)}
            header = {"unmixed": unmixed, "leaves": len(leaves), "call": self._call}
            archives.write(self._summary_path(index), "summary", header, arrays)

    def refuse(self, cause: str) -> None:
        raise ValueError(
            f"The checkpoint folder {self._folder} {cause}. Repeat the call that made it, or give "
            "a new folder."
        )

    def _saved_call(self) -> dict[str, Any] | None:
        """Return the call that made the folder. Every file names it, in case its own is lost."""
        # One listing, so that the files of a host that is ahead never show without its call.
        paths = sorted(path for path in self._folder.iterdir() if not path.name.startswith("."))
        ours = [x for x in paths if x.name == _CALL or x.name.startswith(("fit-", "summary-"))]
        for header in filter(None, map(_header, ours)):
            if "sums" in header:
                return header
            if "call" not in header:
                self.refuse("holds results, but not the call that made them")
            return header["call"] | {"version": header["version"]}
        if len(paths) > len(ours):
            self.refuse("holds other files, and no study")
        return None

    def _summary_path(self, index: int) -> Path:
        return self._folder / f"summary-{index}{self._suffix}.npz"


def _header(path: Path) -> dict[str, Any] | None:
    parsers = dict.fromkeys(("call", "posterior", "summary"), lambda header, _: header)
    return _unless_damaged(archives.read, path, parsers)


def _unless_damaged(read: Callable, *arguments: Any) -> Any:
    try:
        return read(*arguments)
    except (FileNotFoundError, archives.Damaged):
        return None
