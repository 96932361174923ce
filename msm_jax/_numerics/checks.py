"""Argument checks. Traced values pass unchecked, since they have no value to look at."""

from collections.abc import Callable, Collection, Sequence
from numbers import Integral
from typing import Any

import jax
import numpy as np

MAX_DEPTH = 12


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def listing(items: Sequence[Any], show: Callable[[Any], str] = repr, limit: int = 20) -> str:
    """Return the first few items, for a message."""
    return ", ".join(map(show, items[:limit])) + ", ..." * (len(items) > limit)


def require(value: Any, holds: Callable[[np.ndarray], Any], message: str) -> None:
    if is_traced(value):
        return
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{message}, but got {value!r}.")
    if not np.all(holds(array)):
        raise ValueError(f"{message}, but got {value}.")


def positive(**values: Any) -> None:
    for name, value in values.items():
        require(value, lambda x: (x > 0) & np.isfinite(x), f"{name} must be positive and finite")


def probability(prob: Any) -> None:
    require(prob, lambda x: x.ndim == 0 and 0 < x < 1, "prob must be one number in (0, 1)")


def sticks(alpha: Any, delta: Any) -> None:
    require(delta, lambda x: (x >= 0) & (x < 1), "delta must lie in [0, 1)")
    if not is_traced(delta):
        floor = -np.asarray(delta)
        message = f"alpha must be finite and above -delta (delta={delta})"
        require(alpha, lambda x: (x > floor) & np.isfinite(x), message)


def integer(name: str, value: Any, *, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an int, but got {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but got {value}.")
    return int(value)


def depth(value: Any, *, minimum: int = 1) -> int:
    levels = integer("depth", value, minimum=minimum)
    if levels > MAX_DEPTH:
        raise ValueError(
            f"depth={levels} asks for 2^{levels + 1} - 1 nodes. Lower depth to at most {MAX_DEPTH}."
        )
    return levels


def one_of(name: str, value: Any, options: Collection[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")


def as_key(seed: Any) -> jax.Array:
    """Return a typed JAX key from an int, a typed key or a raw key."""
    if isinstance(seed, Integral) and not isinstance(seed, bool):
        if not 0 <= int(seed) < 2**64:
            raise ValueError(f"seed must lie in [0, 2^64), but got {seed}.")
        words: Any = np.array(divmod(int(seed), 2**32), np.uint32)
        return jax.random.wrap_key_data(words, impl="threefry2x32")
    dtype, shape = getattr(seed, "dtype", None), getattr(seed, "shape", None)
    if dtype is not None and shape == () and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        return seed
    if dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(seed, impl="threefry2x32")
    raise TypeError(f"seed must be an int or one JAX key, but got {seed!r}.")
