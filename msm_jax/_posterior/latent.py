"""Each row's true value, behind its error or its censoring."""

import numpy as np

from msm_jax._posterior import estimates, readings, scores
from msm_jax._posterior.estimates import Estimate
from msm_jax._posterior.fit import Fit
from msm_jax._posterior.law import Law

_EVALUATIONS, _DRAWS = 4e6, (200, 1000)
"""Rows x draws."""


def of(fit: Fit, indices: list[int], prob: float, generator: np.random.Generator) -> Estimate:
    """Return the estimate of the true values of these groups' rows, in the order of the data."""
    rows = np.flatnonzero(np.isin(fit.data.group, indices))
    return estimates.summarised(draws(fit, rows, generator), [], prob)


def draws(fit: Fit, rows: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Return (chains, draws, rows) true values. A row that was seen exactly keeps its own."""
    data = fit.data
    if not len(data.count):
        raise ValueError(scores.NO_ROWS)
    few = fit.thinned(int(np.clip(_EVALUATIONS / max(len(rows), 1), *_DRAWS)))
    few.check_size("The latent values", len(rows), "Ask for one group at a time.")
    # Tiles run in threads, so each has a stream of its own.
    entropy = int(generator.integers(2**32))

    def draw(laws: Law, lower: np.ndarray, upper: np.ndarray, row: np.ndarray) -> np.ndarray:
        own = np.random.default_rng([entropy, int(row[0])])
        if data.errors is not None:
            noise = data.noise(row.astype(int))
            return readings.draw_true(laws, lower, upper, noise, int(own.integers(2**32)))
        start, stop = np.exp([laws.logcdf(lower), laws.logcdf(upper)])
        levels = start + (stop - start) * own.uniform(size=start.shape)
        return np.clip(laws.quantiles(levels.clip(1e-15, 1 - 1e-15)), lower, upper)

    values = np.tile(data.lower[rows], (few.size, 1))
    hidden = ~data.exact[rows] | (data.errors is not None and data.errors[rows] > 0)
    for index in np.unique(data.group[rows][hidden]):
        own = rows[chosen := hidden & (data.group[rows] == index)]
        values[:, chosen] = few.at_rows(
            index, own, draw, data.lower[own], data.upper[own], own, drawing=True
        )
    return few.by_chain(values)
