"""Named arrays and a JSON header in one `.npz`: written whole or not at all, and never pickled."""

import json
import math
import os
import secrets
import shutil
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from tokenize import TokenError
from typing import Any, TypeVar

import numpy as np

Content = TypeVar("Content")
Location = str | os.PathLike[str]

VERSION = 4


_DAMAGE = (
    *(ValueError, TypeError, LookupError, ArithmeticError, EOFError, OSError, RuntimeError),
    *(SyntaxError, TokenError, MemoryError, zipfile.BadZipFile, zlib.error),
)


class Damaged(ValueError):
    """A file is not what `write` left."""


class _NewerVersion(Exception):
    pass


def with_header(kind: str, header: dict[str, Any], arrays: dict[str, Any]) -> dict[str, Any]:
    """Return all the arrays of a file."""
    text = json.dumps({"format": f"msm_jax {kind}", "version": VERSION} | header)
    return arrays | {"header": np.frombuffer(text.encode(), np.uint8)}


def write(path: Location, kind: str, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    arrays = with_header(kind, header, arrays)
    if (given := Path(path).expanduser()).exists() and not given.is_dir():
        # A pipe or a device is written to. A file is only opened, to raise if it is protected.
        with given.open("ab") as file:
            if not given.is_file():
                return np.savez(file, **arrays)
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {path}: the folder {target.parent} does not exist."
        )
    if target.is_dir():
        raise IsADirectoryError(f"Cannot save to {path}: it is a folder. Add a file name.")
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with partial.open("xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def read(path: Location, parsers: Mapping[str, Callable[[Any, Any], Content]]) -> Content:
    """Pass the header and the arrays to the parser for the file's kind."""
    with Path(path).expanduser().open("rb") as file:
        try:
            if not zipfile.is_zipfile(file):
                raise ValueError("it is not a whole .npz archive")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                header = json.loads(archive["header"].tobytes())
                maker, _, kind = str(header["format"]).partition(" ")
                if maker == "msm_jax" and header["version"] > VERSION:
                    raise _NewerVersion(header["version"])
                if maker != "msm_jax" or kind not in parsers:
                    raise ValueError("it is of another format")
                return parsers[kind](header, archive)
        except _NewerVersion as error:
            raise ValueError(
                f"{path} has format version {error}, but this msm_jax reads up to {VERSION}. "
                "Upgrade msm_jax to open it."
            ) from None
        except _DAMAGE as error:
            # An array that the file does hold may be too large for this machine.
            wanted = math.prod(getattr(error, "shape", ()))
            if isinstance(error, MemoryError) and wanted < os.fstat(file.fileno()).st_size:
                raise
            raise Damaged(
                f"{path} is damaged, or was not written by Posterior.save ({error}). "
                "Restore it from a copy, or fit again."
            ) from error
