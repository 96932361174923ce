"""One law as its cdf on a fine grid, which is quick enough to ask of thousands of draws."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike
from scipy.special import expit

_GAUSS_NODES, _GAUSS_WEIGHTS = legendre.leggauss(3)


def levels(count: int) -> np.ndarray:
    """Return about `count` levels, which are close in the middle and reach far into the tails."""
    logits = np.sinh(np.linspace(-1, 1, 2 * count // 3) * np.arcsinh(21 / 4)) * 4
    return np.union1d(expit(logits), np.linspace(0, 1, count // 3))


@dataclass(frozen=True, eq=False)
class Grid:
    """Points from left to right. One that comes twice is a point mass, a cell of no width."""

    nodes: np.ndarray
    period: float = 0.0
    seen: tuple[float, float] = -np.inf, np.inf
    """The range of the data."""

    @cached_property
    def widths(self) -> np.ndarray:
        return np.diff(self.nodes)

    @cached_property
    def middles(self) -> np.ndarray:
        return self.nodes[:-1] + self.widths / 2

    @cached_property
    def units(self) -> np.ndarray:
        """What divides each cell's mass to give `pdf`."""
        return np.where(self.widths > 0, self.widths, 1)

    @cached_property
    def points(self) -> np.ndarray:
        """The nodes of a quadrature, three to a cell."""
        return (self.middles[:, None] + self.widths[:, None] / 2 * _GAUSS_NODES).ravel()


class Law:
    """One draw of a distribution, in the data's units, as `Posterior.estimate` hands it over.

    Its cdf is exact at some hundreds of points, and linear between them. That holds probabilities
    and quantiles to about four digits. The methods take numbers or arrays.
    """

    def __init__(self, grid: Grid, below: np.ndarray, above: np.ndarray) -> None:
        self._grid, self._below, self._above = grid, below, above

    @cached_property
    def _masses(self) -> np.ndarray:
        return cell_masses(self._below, self._above)

    def pdf(self, x: ArrayLike) -> Any:
        """Return the density; at a point mass, its probability."""
        grid, x = self._grid, np.asarray(x, float)
        if grid.period:
            x = grid.nodes[0] + (x - grid.nodes[0]) % grid.period
        wide, heights = grid.widths > 0, self._masses / grid.units
        inside = (x >= grid.nodes[0]) & (x <= grid.nodes[-1])
        values = inside * np.interp(x, grid.middles[wide], heights[wide])
        for cell in np.flatnonzero(~wide):
            values = np.where(x == grid.nodes[cell], heights[cell], values)
        return values[()]

    def cdf(self, x: ArrayLike) -> Any:
        """Return P(Y <= x)."""
        return np.interp(np.asarray(x, float), self._grid.nodes, self._below, left=0)

    def sf(self, x: ArrayLike) -> Any:
        """Return P(Y > x)."""
        return np.interp(np.asarray(x, float), self._grid.nodes, self._above, left=1)

    def quantile(self, q: ArrayLike) -> Any:
        """Return the inverse of `cdf`."""
        return np.interp(as_levels("q", q), self._below, self._grid.nodes)

    def mean(self) -> float:
        """Return the mean; with a period, the mean direction."""
        if period := self._grid.period:
            start = self._grid.nodes[0]
            return start + (np.angle(self._resultant()) * period / (2 * np.pi) - start) % period
        return self._masses @ self._grid.middles

    def std(self) -> float:
        """Return the standard deviation; with a period, the circular one."""
        if period := self._grid.period:
            return np.sqrt(-2 * np.log(np.abs(self._resultant()))) * period / (2 * np.pi)
        squares = (self._grid.middles - self.mean()) ** 2 + self._grid.widths**2 / 12
        return np.sqrt(self._masses @ squares)

    def expect(self, g: Callable[[np.ndarray], ArrayLike]) -> Any:
        """Return the mean of g(Y). `g` maps a 1-D array, and any further axes of its are kept.

        A law has slight tails past its data. Where `g` is undefined there, as a log is below 0, it
        is taken at the nearest end of the data.
        """
        weights = (self._masses[:, None] * _GAUSS_WEIGHTS / 2).ravel()
        values = apply(g, self._grid.points, self._grid.seen)
        return (weights @ values.reshape(len(weights), -1)).reshape(values.shape[1:])[()]

    def _resultant(self) -> complex:
        return self._masses @ np.exp(2j * np.pi * self._grid.middles / self._grid.period)

    def _partial_means(self, p: np.ndarray) -> np.ndarray:
        """Return the integral of the quantile function from 0 to p."""
        cell = np.clip(np.searchsorted(self._below, p) - 1, 0, len(self._masses) - 1)
        sums = np.cumsum(self._masses * self._grid.middles)
        return (
            sums[cell]
            - (self._below[cell + 1] - p) * (self.quantile(p) + self._grid.nodes[cell + 1]) / 2
        )

    def _on(self, grid: Grid) -> np.ndarray:
        """Return the cdf at the nodes of a grid that has all this law's point masses."""
        return self._below if grid is self._grid else self.cdf(asked_points(grid.nodes))

    def __repr__(self) -> str:
        return "Law with quartiles {:.4g}, {:.4g} and {:.4g}".format(
            *self.quantile([0.25, 0.5, 0.75])
        )


def as_levels(name: str, given: ArrayLike) -> np.ndarray:
    values = np.asarray(given, float)
    if not ((values >= 0) & (values <= 1)).all():
        raise ValueError(f"{name} must lie in [0, 1], but got {given!r}.")
    return values


def cell_masses(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """Return differences along the last axis, of whichever tail keeps more digits."""
    return np.where(
        below[..., 1:] < 0.5, below[..., 1:] - below[..., :-1], above[..., :-1] - above[..., 1:]
    )


def with_atoms(nodes: np.ndarray, atoms: ArrayLike) -> np.ndarray:
    """Return the finite nodes once each, and the point masses twice."""
    return np.sort(np.append(np.union1d(nodes[np.isfinite(nodes)], atoms), atoms))


def asked_points(nodes: np.ndarray) -> np.ndarray:
    """Return where to ask for the cdf: the first node of a point mass lies just below it."""
    return np.where(np.append(nodes[1:] == nodes[:-1], False), np.nextafter(nodes, -np.inf), nodes)


def shared_grid(first: Law, second: Law) -> Grid:
    if first._grid is second._grid:
        return first._grid
    grids = first._grid, second._grid
    atoms = np.union1d(*(x.middles[x.widths == 0] for x in grids))
    return Grid(with_atoms(np.append(grids[0].nodes, grids[1].nodes), atoms))


def as_law(law: Any) -> Law:
    """Return a `Law` as it is, or the one that has another object's quantiles and cdf."""
    if isinstance(law, Law):
        return law
    if not (inverse := getattr(law, "quantile", getattr(law, "ppf", None))):
        raise TypeError(f"A law needs a cdf, and a quantile or ppf method, but got {law!r}.")
    values = np.asarray(inverse(levels(6000)[1:-1]), float)
    # A value that several levels share is a point mass.
    nodes = with_atoms(values, np.unique(values[1:][values[1:] == values[:-1]]))
    below = np.maximum.accumulate(law.cdf(asked_points(nodes)))
    below[[0, -1]] = 0, 1
    return Law(Grid(nodes), below, 1 - below)


def apply(
    fn: Callable[[np.ndarray], ArrayLike], x: np.ndarray, seen: tuple[float, float]
) -> np.ndarray:
    """Return a user's function of some values. It must be finite, if need be at the ends `seen`."""
    if not callable(fn):
        raise TypeError(f"fn must be a function of a NumPy array, such as np.square, not {fn!r}.")
    with np.errstate(all="ignore"):
        results = np.asarray(fn(x.copy()), float)
    if results.shape[:1] != x.shape:
        raise ValueError(
            f"fn must give one result for each value, but gave {results.shape} for {x.shape}. "
            "For the mean itself, pass lambda y: y."
        )
    if not (finite := np.isfinite(results)).all():
        if (x != (inside := np.clip(x, *seen))).any():
            return np.where(finite, results, apply(fn, inside, seen))
        place = x[~finite.reshape(len(x), -1).all(1)][-1]
        raise ValueError(
            f"fn is not finite at {place:g}, where the density has mass. If no such value can "
            "occur, fit with bounds=."
        )
    return results
