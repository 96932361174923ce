"""Every draw's law on one grid, and the means of functions under them."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from msm_jax._numerics import checks
from msm_jax._posterior import grid_law
from msm_jax._posterior.fit import Fit
from msm_jax._posterior.grid_law import Grid
from msm_jax._posterior.law import Law

_NODES, _DRAWS_FOR_NODES, _POINTS_IN_CELL = 400, 100, 32

_CLAMPED = 0.01
"""Observations. A mean leaves out no more than this of the tail at each end."""


class DrawnLaws(NamedTuple):
    grid: Grid
    below: np.ndarray
    """(draws, nodes) values of the cdf."""
    above: np.ndarray
    """One less those, with the digits of a small tail."""

    def each(self) -> Iterator[grid_law.Law]:
        return (
            grid_law.Law(self.grid, *tails) for tails in zip(self.below, self.above, strict=True)
        )


def grid_for(fit: Fit, indices: Sequence[int], marks: Sequence[float] = ()) -> Grid:
    """Return nodes that are close in mass and in length for each group, with `marks` among them."""
    chosen, few, parts = fit.data.preparation, fit.thinned(_DRAWS_FOR_NODES), [np.array(marks)]
    levels = grid_law.levels(int(_NODES / len(indices) ** 0.5))[1:-1]
    for index in indices:
        y = few.predictive(index).quantiles(levels)
        low, high = chosen.standardise(np.clip(np.interp([0.003, 0.997], levels, y), *chosen.edges))
        parts += [y, chosen.restore(np.linspace(max(low, -50), min(high, 50), _NODES // 5))]
    nodes = np.clip(np.concatenate([*parts, chosen.edges]), *chosen.support)
    nodes = np.unique(nodes[np.isfinite(nodes)])
    # Nodes that the draws' own precision cannot tell apart would only add noise.
    sizes = np.minimum(np.abs(nodes), np.abs(nodes - chosen.restore(np.zeros(1))))
    apart = np.diff(nodes, prepend=-np.inf) > 1e-5 * sizes
    nodes = np.append(nodes[apart], [*marks, *chosen.edges])
    values = np.append(fit.data.representatives()[0], chosen.atoms)
    values = values if len(values) else np.interp([0.005, 0.995], levels, y)
    return Grid(
        grid_law.with_atoms(nodes, chosen.atoms), chosen.period, (values.min(), values.max())
    )


def on_grid(fit: Fit, index: int, grid: Grid) -> DrawnLaws:
    """Return the draws' laws. What lies past the grid's ends goes to its outermost cells."""
    y = grid_law.asked_points(grid.nodes)
    middle = len(y) // 2
    # Each tail keeps its digits on its own side.
    lower, upper = (
        fit.each_draw(index, (), lambda laws, y, tail=tail: np.exp(tail(laws, y)), part)
        for tail, part in ((Law.logcdf, y[:middle]), (Law.logsf, y[middle:]))
    )
    below = np.maximum.accumulate(np.hstack([lower, 1 - upper]), 1)
    above = np.minimum.accumulate(np.hstack([1 - lower, upper]), 1)
    below[:, 0], below[:, -1], above[:, 0], above[:, -1] = 0, 1, 1, 0
    return DrawnLaws(grid, below, above)


def expectation_draws(
    fit: Fit, index: int, fn: Callable[[np.ndarray], ArrayLike], tail: float | None, size: float
) -> np.ndarray:
    """Return the mean of fn(Y) under each draw, for a fit to `size` observations."""
    tail = _CLAMPED / (size or 100) if tail is None else tail
    checks.require(tail, lambda x: (x >= 0) & (x <= 0.005), "tail must lie between 0 and 0.005")
    grid, below, above = on_grid(fit, index, grid_for(fit, [index]))
    low = np.interp(tail, below.mean(0), grid.nodes)
    high = np.interp(tail, above.mean(0)[::-1], grid.nodes[::-1])
    steps = (np.arange(_POINTS_IN_CELL) + 0.5) / _POINTS_IN_CELL
    points = grid.nodes[:-1, None] + grid.widths[:, None] * steps
    ends = min(low, grid.seen[0]), max(high, grid.seen[1])
    results = grid_law.apply(fn, np.clip(points, *ends).ravel(), grid.seen)
    # Sums about a typical result keep the digits of values that lie far from zero.
    typical = results[points.size // 2]
    means = (results - typical).reshape(*points.shape, -1).mean(1)
    draws = grid_law.cell_masses(below, above) @ means
    return fit.by_chain(typical + draws.reshape(len(draws), *results.shape[1:]))
