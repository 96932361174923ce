"""Compiled programs on disk, in a folder that only their user can write to.

A program is machine code, so a file is read only if it is the user's own and its checksum holds.
"""

import hashlib
import os
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

MAX_BYTES = 2**29
"""Room for a hundred or two of the largest programs."""

_SUFFIX = ".program"


def cache_folder() -> Path:
    """Return the folder that `MSM_JAX_CACHE` names, or else one in the user's cache."""
    chosen = os.environ.get("MSM_JAX_CACHE", "")
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "msm_jax"
    return Path(os.path.expanduser(default if chosen in ("", "0") else chosen))


def is_on() -> bool:
    """Return whether programs are kept. On Windows we could not check who may write to a file."""
    return os.environ.get("MSM_JAX_CACHE") != "0" and hasattr(os, "getuid")


def read(name: str) -> bytes | None:
    """Return what `write` kept under the name, or None if that is missing or in doubt."""
    if not is_on():
        return None
    try:
        path = _private_folder() / (name + _SUFFIX)
        with path.open("rb") as file:
            _require_private(os.fstat(file.fileno()))
            digest, content = file.read(hashlib.sha256().digest_size), file.read()
        os.utime(path)  # The time of the last use decides which files go first.
    except OSError:
        return None
    return content if digest == _digest(name, content) else None


def write(name: str, content: bytes) -> None:
    """Keep a program whole or not at all, so that processes can share the folder."""
    try:
        folder = _private_folder()
        handle, draft = tempfile.mkstemp(_SUFFIX, "draft-", folder)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_digest(name, content) + content)
            os.replace(draft, folder / (name + _SUFFIX))
        finally:
            Path(draft).unlink(missing_ok=True)
        _evict(folder)
    except OSError as error:
        warnings.warn(
            f"Compiled programs cannot be kept in {cache_folder()}: {error.strerror or error}. Set "
            "MSM_JAX_CACHE to another folder, or to 0 to compile in every interpreter.",
            stacklevel=1,
        )


def _digest(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _private_folder() -> Path:
    # Several users may be given the same `MSM_JAX_CACHE`.
    folder = cache_folder() / f"programs-{os.getuid()}"
    folder.mkdir(0o700, parents=True, exist_ok=True)
    _require_private(folder.stat())
    return folder


def _require_private(status: os.stat_result) -> None:
    if status.st_uid != os.getuid() or status.st_mode & 0o022:
        raise PermissionError("another user can write there")


def _evict(folder: Path) -> None:
    """Delete the files that were used longest ago, until the rest fit in `MAX_BYTES`."""
    files = []
    for path in folder.glob("*" + _SUFFIX):
        with suppress(FileNotFoundError):
            status = path.stat()
            files.append((status.st_mtime_ns, status.st_size, path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > MAX_BYTES:
            path.unlink(missing_ok=True)
