"""Join and split pytrees of NumPy arrays along a leading axis."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np


def stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *parts: np.stack(parts), *trees)


def take(index: int | slice, tree: Any) -> Any:
    return jax.tree.map(lambda x: x[index], tree)
