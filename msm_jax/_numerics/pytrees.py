"""Join and split pytrees of arrays along a leading axis."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np


def stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *parts: np.stack(parts), *trees)


def take(index: Any, tree: Any) -> Any:
    return jax.tree.map(lambda x: x[index], tree)


def put(index: Any, tree: Any, entry: Any) -> Any:
    """A copy of a tree of JAX arrays, with one entry replaced."""
    return jax.tree.map(lambda x, new: x.at[index].set(new), tree, entry)
