"""Evaluate every draw of one density at many points, in tiles of a fixed size.

Memory is bounded by the tile, and one compiled program serves any number of draws and points.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp
from numpy.typing import ArrayLike

from msm_jax._model.kernels import Kernels, KernelTable
from msm_jax._model.mixture import Mixture
from msm_jax._numerics import roots
from msm_jax._numerics.programs import Program, unoptimised_program
from msm_jax._numerics.threads import parallel_map

_TILE_DRAWS, _SMALL_TILE_DRAWS = 1000, 100
TILE_POINTS, _WIDE_TILE_POINTS = 32, 320
_UNDERFLOW = 1e-28

Reducer = Callable[[np.ndarray], np.ndarray]
"""Log values of shape (draws, points) -> an array whose last axis is the points."""


Tile = tuple[Array, KernelTable]
"""The log weights and the kernels of some draws; (draws, K) each."""


@Program
def _tile(tile: Tile, lower: Array, upper: Array, kind: str) -> Array:
    """Return log values of shape (draws, points), adding one node at a time.

    The draws lie along the last axis, which a CPU vectorises; it does not vectorise a sum. One
    call for the tiles of many data sets measures no faster there, so those go to threads instead.
    """
    lower, upper, in_logs = lower[:, None], upper[:, None], kind in ("log density", "span")

    def add(total: Array, node: tuple[Array, Array, KernelTable]) -> tuple[Array, None]:
        weight, log_height, kernel_table = node
        if kind == "density":
            return total + jnp.exp(log_height - kernel_table.falloff(lower)), None
        if kind == "log density":
            return jnp.logaddexp(total, log_height - kernel_table.falloff(lower)), None
        if kind == "span":
            return jnp.logaddexp(total, weight + kernel_table.log_span(lower, upper)), None
        return total + weight * (
            kernel_table.tail if kind == "tail" else kernel_table.mean_density
        )(lower, upper), None

    log_weights, kernel_table = jax.tree.map(jnp.transpose, tile)
    nodes = (
        log_weights if in_logs else jnp.exp(log_weights),
        log_weights + kernel_table.log_peak,
        kernel_table,
    )
    nothing = jnp.full((len(lower), len(tile[0])), -jnp.inf if in_logs else 0, log_weights.dtype)
    total = lax.scan(add, nothing, nodes)[0]
    return (total if in_logs else jnp.log(total)).T


class Evaluator(ABC):
    """The draws of a density on the standardised scale, at one tile's worth of points."""

    bounds: tuple[float, float]

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def _log_values(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Return `log_spans`, for spans within the bounds."""

    def log_spans(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Return the log mean density of a finite span, or an open one's log mass, by draw."""
        low, high = self.bounds
        inside = (upper >= low) & (lower <= high) & (upper > -np.inf) & (lower < np.inf)
        anywhere = np.clip(0.0, low, high)
        values = self._log_values(
            np.where(inside, lower, anywhere), np.where(inside, upper, anywhere)
        )
        # Points so far out that their squares overflow have no density to speak of.
        return np.where(inside & ~np.isnan(values), values, -np.inf)

    @abstractmethod
    def _tail_points(self, tails: np.ndarray, from_above: np.ndarray) -> np.ndarray:
        """Return the (draws, points) places that cut off so much of each draw."""

    def logpdf(self, z: np.ndarray) -> np.ndarray:
        return self.log_spans(z, z)

    def logcdf(self, z: np.ndarray) -> np.ndarray:
        return self.log_masses(-np.inf, z)

    def logsf(self, z: np.ndarray) -> np.ndarray:
        return self.log_masses(z, np.inf)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Return each draw's quantiles, at levels that broadcast to (draws, points)."""
        levels = np.broadcast_to(levels, (len(self), levels.shape[-1]))
        tails = np.minimum(levels, 1 - levels)
        z = self._tail_points(np.where(tails > 0, tails, 0.5), levels > 0.5)
        return np.where(tails > 0, z, np.where(levels > 0.5, self.bounds[1], self.bounds[0]))

    def log_masses(self, lower: ArrayLike, upper: ArrayLike) -> np.ndarray:
        lower, upper = np.broadcast_arrays(
            np.clip(lower, *self.bounds), np.clip(upper, *self.bounds)
        )
        empty, whole = lower >= upper, (lower == self.bounds[0]) & (upper == self.bounds[1])
        values = np.where(whole, 0, np.full((len(self), len(lower)), -np.inf))
        if (rest := ~empty & ~whole).any():
            lower, upper = (np.where(rest, end, end[rest][0]) for end in (lower, upper))
            log_length = np.log(np.where(np.isinf(upper - lower), 1, upper - lower))
            values[:, rest] = np.minimum(self.log_spans(lower, upper) + log_length, 0)[:, rest]
        return values


class DensityDraws(Evaluator):
    """The draws of one mixture, from (draws, K) arrays and the family of its kernels."""

    def __init__(self, mixtures: Mixture, kernels: Kernels) -> None:
        self._given, bounds = (mixtures, kernels), getattr(kernels, "bounds", None)
        self.log_weights, locations, variances = map(np.asarray, mixtures)
        self.variances, self.dtype = variances, locations.dtype
        self.bounds = (-np.inf, np.inf) if bounds is None else (bounds[0], bounds[1])
        self.kernels = kernels
        # As few tiles as hold the draws; the last is filled up from the start.
        size = _TILE_DRAWS if len(locations) > 4 * _SMALL_TILE_DRAWS else _SMALL_TILE_DRAWS
        self._rows = (np.arange(0, len(locations), size)[:, None] + np.arange(size)) % len(
            locations
        )
        with self.precision():
            self.tiles = [
                _tile_of(self.kernels, self.log_weights[rows], locations[rows], variances[rows])
                for rows in self._rows
            ]

    def precision(self) -> Any:
        # Only a fit that needed float64 has it, and then it is needed here too.
        return jax.enable_x64(self.dtype == np.float64)

    def __reduce__(self) -> tuple:
        # JAX's arrays would lose their float64 on the way, so they are made again.
        return DensityDraws, self._given

    def kernel_table(self) -> KernelTable:
        """Return all the draws' kernels, in NumPy arrays."""
        kernel_tables = (kernel_table for _, kernel_table in self.tiles)
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(self)], *kernel_tables)

    def log_heights(self) -> np.ndarray:
        """Return the logs of the weighted kernels at their modes."""
        with self.precision():
            return np.concatenate([_log_heights(tile) for tile in self.tiles])[: len(self)]

    def __len__(self) -> int:
        return len(self.log_weights)

    def tile_points(self, count: int) -> int:
        """Return how many of `count` points to take at once. Few draws leave room for more."""
        few = self._rows.shape[1] == _SMALL_TILE_DRAWS
        return _WIDE_TILE_POINTS if few and count > 10 * _WIDE_TILE_POINTS else TILE_POINTS

    def _log_values(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        # The quick forms serve unless they underflow.
        with np.errstate(over="ignore"):
            width = TILE_POINTS if len(lower) <= TILE_POINTS else _WIDE_TILE_POINTS
            ends = [np.resize(end, width).astype(self.dtype) for end in (lower, upper)]
        exact, open_ended = np.all(lower == upper), np.all(np.isinf(lower) != np.isinf(upper))
        finite = np.isfinite(upper - lower).all()
        quick = "density" if exact else "tail" if open_ended else "mean" if finite else None
        parts = []
        with self.precision():
            for tile in self.tiles:
                values = None if quick is None else np.asarray(_tile(tile, *ends, kind=quick))
                if values is None or not values.min() > math.log(_UNDERFLOW):
                    values = np.asarray(_tile(tile, *ends, kind="log density" if exact else "span"))
                parts.append(values[:, : len(lower)])
        return np.concatenate(parts, dtype=np.float64)[: len(self)]

    def _tail_points(self, tails: np.ndarray, from_above: np.ndarray) -> np.ndarray:
        ends, z = np.asarray(self.bounds, self.dtype), np.empty((self._rows.size, tails.shape[1]))
        for point, (tail, above) in enumerate(zip(tails.T, from_above.T, strict=True)):
            quick = bool(np.isinf(ends).all() and tail.min() > _UNDERFLOW)
            logs = np.log(tail).astype(self.dtype)
            with self.precision():
                z[:, point] = np.concatenate(
                    [
                        _tail_points(tile, ends, logs[rows], above[rows], quick=quick)
                        for tile, rows in zip(self.tiles, self._rows, strict=True)
                    ]
                )
        return z[: len(self)]


@unoptimised_program
def _tile_of(kernels: Kernels, log_weights: Array, locations: Array, variances: Array) -> Tile:
    return log_weights, kernels.kernel_table(locations, variances)


@unoptimised_program
def _log_heights(tile: Tile) -> Array:
    return tile[0] + tile[1].log_peak


@Program
def _tail_points(
    tile: Tile, bounds: Array, log_tail: Array, from_above: Array, quick: bool
) -> Array:
    (log_weights, kernel_table), weights = tile, jnp.exp(tile[0])

    def logs(points: Array) -> tuple[Array, Array]:
        z, above = points[:, None], from_above[:, None]
        ends = jnp.where(above, z, bounds[0]), jnp.where(above, bounds[1], z)
        if quick:
            terms = kernel_table.tail(*ends), jnp.exp(kernel_table.log_density(z))
            return jnp.log((weights * terms[0]).sum(-1)), jnp.log((weights * terms[1]).sum(-1))
        length = jnp.maximum(ends[1] - ends[0], 0)[:, 0]
        log_mass = logsumexp(log_weights + kernel_table.log_span(*ends), -1)
        log_mass += jnp.log(jnp.where(jnp.isinf(length), 1, length))
        return log_mass, logsumexp(log_weights + kernel_table.log_density(z), -1)

    lower, upper = jnp.clip(bounds, -1e18, 1e18)
    start = jnp.take_along_axis(kernel_table.mode, log_weights.argmax(-1, keepdims=True), -1)[:, 0]
    return roots.tail_point(logs, log_tail, from_above, (lower, upper), start)


def by_tiles(
    evaluate: Callable[..., np.ndarray], *columns: np.ndarray, points: int = TILE_POINTS
) -> np.ndarray:
    """Call `evaluate` on slices of the 1-D `columns`, and join the results' last axes."""
    size = len(columns[0])
    if size == 0:
        return evaluate(*(np.zeros(1) for _ in columns))[..., :0]

    def job(begin: int) -> np.ndarray:
        starts = range(begin, min(begin + stride, size), points)
        parts = [evaluate(*(column[i : i + points] for column in columns)) for i in starts]
        return np.concatenate(parts, -1)

    stride = points * min(1 + size // (32 * points), 16)
    return np.concatenate(parallel_map(job, range(0, size, stride)), -1)


def log_mean(log_values: np.ndarray) -> np.ndarray:
    """Return the log of the mean over draws. SciPy's `logsumexp` measures five times slower."""
    peak = log_values.max(0)
    with np.errstate(divide="ignore", over="ignore"):
        peak = np.where(np.isfinite(peak), peak, 0)
        return np.log(np.exp(log_values - peak).mean(0)) + peak


def central_interval(values: np.ndarray, prob: float) -> np.ndarray:
    """Return the equal-tailed interval over the first axis; shape (2, ...)."""
    with np.errstate(invalid="ignore"):
        ends = np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    # Interpolating up to an infinite value gives NaN.
    return np.where(np.isnan(ends), values.max(0), ends)
