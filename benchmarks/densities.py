"""Test densities, their samples, and the distances from an estimate to them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import norm

GRID = np.linspace(-4, 4, 801)


class NormalMixture(NamedTuple):
    weights: np.ndarray
    means: np.ndarray
    sds: np.ndarray

    def pdf(self, x: np.ndarray) -> np.ndarray:
        return norm.pdf(x[:, None], self.means, self.sds) @ self.weights

    def sample(self, size: int, *seed: int) -> np.ndarray:
        rng = np.random.default_rng(list(seed))
        chosen = rng.choice(len(self.weights), size=size, p=self.weights)
        return rng.normal(self.means[chosen], self.sds[chosen])

    def errors(self, estimate: np.ndarray) -> np.ndarray:
        """Return 1000 x (L1, KL) of an estimate on `GRID`, as Riemann sums."""
        truth = self.pdf(GRID)
        log_ratio = np.log(np.maximum(truth, 1e-300) / np.maximum(estimate, 1e-30))
        return (
            1000
            * (GRID[1] - GRID[0])
            * np.array([np.abs(estimate - truth).sum(), truth @ log_ratio])
        )


def mix(*parts: tuple[ArrayLike, ArrayLike, ArrayLike]) -> NormalMixture:
    """Return the mixture of (weight, mean, sd) triples. An array stands for several components."""
    columns = [np.broadcast_arrays(*map(np.atleast_1d, part)) for part in parts]
    return NormalMixture(*np.concatenate(columns, axis=1).astype(float))


def _marron_wand() -> dict[int, NormalMixture]:
    """Return the fifteen densities of Marron and Wand (1992), by their numbers."""
    i3, i5, i6, i7, i8 = (np.arange(size, dtype=float) for size in (3, 5, 6, 7, 8))
    densities = [
        mix((1, 0, 1)),
        mix((1 / 5, 0, 1), (1 / 5, 1 / 2, 2 / 3), (3 / 5, 13 / 12, 5 / 9)),
        mix((1 / 8, 3 * ((2 / 3) ** i8 - 1), (2 / 3) ** i8)),
        mix((2 / 3, 0, 1), (1 / 3, 0, 1 / 10)),
        mix((1 / 10, 0, 1), (9 / 10, 0, 1 / 10)),
        mix((1 / 2, [-1, 1], 2 / 3)),
        mix((1 / 2, [-3 / 2, 3 / 2], 1 / 2)),
        mix((3 / 4, 0, 1), (1 / 4, 3 / 2, 1 / 3)),
        mix((9 / 20, [-6 / 5, 6 / 5], 3 / 5), (1 / 10, 0, 1 / 4)),
        mix((1 / 2, 0, 1), (1 / 10, i5 / 2 - 1, 1 / 10)),
        mix((49 / 100, [-1, 1], 2 / 3), (1 / 350, (i7 - 3) / 2, 1 / 100)),
        mix((1 / 2, 0, 1), (2 ** (3 - i5) / 31, i5 - 3 / 2, 2 ** (2 - i5) / 10)),
        mix(
            (46 / 100, [-1, 1], 2 / 3),
            (1 / 300, -(i3 + 1) / 2, 1 / 100),
            (7 / 300, (i3 + 1) / 2, 7 / 100),
        ),
        mix((2 ** (5 - i6) / 63, (65 - 96 / 2**i6) / 21, 32 / 63 / 2**i6)),
        mix((2 / 7, (12 * i3 - 15) / 7, 2 / 7), (1 / 21, 2 * (i3 + 8) / 7, 1 / 21)),
    ]
    return dict(enumerate(densities, 1))


MARRON_WAND = _marron_wand()
CLAW = MARRON_WAND[10]


def marron_wand_sample(number: int, size: int, replicate: int) -> np.ndarray:
    return MARRON_WAND[number].sample(size, number, size, replicate)
