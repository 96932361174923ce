"""Join, split and choose among pytrees of arrays."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Tree = TypeVar("Tree")


def stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *parts: np.stack(parts), *trees)


def take(index: Any, tree: Any) -> Any:
    return jax.tree.map(lambda x: x[index], tree)


def put(index: Any, tree: Any, entry: Any) -> Any:
    """Return a copy of a tree of JAX arrays, with one entry replaced."""
    return jax.tree.map(lambda x, new: x.at[index].set(new), tree, entry)


def either(flag: jax.Array, new: Tree, old: Tree) -> Tree:
    """Return `new` where the flag is set, and `old` elsewhere."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), new, old)
