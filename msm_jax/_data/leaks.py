"""The small chance that a law leaves for a later value past a guessed edge."""

from typing import NamedTuple

import numpy as np

INDEX = 4
"""Of a leak: its chance falls as this power of the distance."""


class Leak(NamedTuple):
    """The chance `mass` of a value past a guessed edge. Its distance has a Lomax law."""

    mass: float = 0.0
    scale: float = 1.0

    def log_beyond(self, distance: np.ndarray) -> np.ndarray:
        """Return the log chance of a value more than `distance` past the edge."""
        with np.errstate(divide="ignore", over="ignore"):
            return np.log(self.mass) - INDEX * np.log1p(np.maximum(distance, 0) / self.scale)

    def log_density(self, distance: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            logs = self.log_beyond(distance) + np.log(INDEX / (self.scale + np.abs(distance)))
        return np.where(distance > 0, logs, -np.inf)

    def distance(self, chance: np.ndarray) -> np.ndarray:
        """Return the distance beyond which that `chance` lies; the inverse of `log_beyond`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.scale * ((self.mass / chance) ** (1 / INDEX) - 1)


class Edge(NamedTuple):
    place: float
    leak: Leak = Leak()
