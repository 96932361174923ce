"""Tell one `summary` from another by all that it is made of, since no result of it could."""

import hashlib
import sys
import sysconfig
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import jax
import numpy as np

_DEEPEST = 100
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def of(function: Any) -> str:
    """Return a hash of a function's code, and of every value and function that it can reach.

    What is installed counts by its name alone. Comments and line numbers do not count.
    """
    digest = hashlib.sha256()
    for part in _parts(function, {}, (), 0):
        digest.update(len(part).to_bytes(8) + part)
    return digest.hexdigest()[:16]


def _parts(value: Any, seen: dict[int, Any], names: tuple[str, ...], depth: int) -> Iterator[bytes]:
    # `names` are those that the code in hand uses, which pick a module's attributes.
    if isinstance(value, str | bytes | int | float | complex | None):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray | jax.Array) and value.dtype.kind in "biufcmMSU":
        yield from (repr((value.dtype, value.shape)).encode(), np.asarray(value).tobytes())
    elif id(value) in seen:
        yield b"%d" % seen[id(value)][0]
    elif depth < _DEEPEST:
        # The value is kept alive, or a later one might get its address.
        if not isinstance(value, ModuleType | tuple):
            seen[id(value)] = len(seen), value
        names = _names(value.__code__) if isinstance(value, FunctionType) else names
        contents = _contents(value, names)
        yield f"{type(value).__qualname__} {len(contents)}".encode()
        for content in contents:
            yield from _parts(content, seen, names, depth + 1)


def _contents(value: Any, names: tuple[str, ...]) -> list[Any]:
    if isinstance(value, ModuleType):
        own = {} if _is_installed(value.__name__) else vars(value)
        return [
            value.__name__,
            *(own[x] for x in names if x in own and not isinstance(own[x], ModuleType)),
        ]
    if isinstance(value, FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or () if _is_full(cell)]
        if _is_installed(value.__globals__.get("__name__")):
            return [value.__module__, value.__qualname__, *cells]
        used = [value.__globals__[name] for name in names if name in value.__globals__]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, *cells, *used]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, *value.co_consts]
    if isinstance(value, type):
        members = () if _is_installed(value.__module__) else vars(value).items()
        kept = [pair for pair in members if pair[0] == "__call__" or not pair[0].startswith("__")]
        return [value.__qualname__, *kept, *value.__bases__]
    if type(value) in (list, tuple):
        return list(value)
    if type(value) is dict:
        return list(value.items())
    if isinstance(value, set | frozenset):
        return sorted(map(of, value))
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    if isinstance(value, property) or hasattr(value, "__func__"):
        return [getattr(value, name, None) for name in ("fget", "__func__", "__self__")]
    try:
        reduced = value.__reduce_ex__(4)
    except TypeError:
        # A lock or an open file holds nothing that a result could depend on.
        return []
    return [list(x) if isinstance(x, Iterator) else x for x in reduced]


def _is_full(cell: Any) -> bool:
    return cell != type(cell)()


def _names(code: CodeType) -> tuple[str, ...]:
    inner = (name for x in code.co_consts if isinstance(x, CodeType) for name in _names(x))
    return (*code.co_names, *inner)


def _is_installed(module: Any) -> bool:
    """Return whether a module is a library, or else the user's own script, notebook or file."""
    if module not in sys.modules or module == "__main__":
        return False
    file = getattr(sys.modules[module], "__file__", None)
    return file is None or file.startswith(_INSTALLED) or module.partition(".")[0] == "msm_jax"
