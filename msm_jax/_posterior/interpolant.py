"""A sum of very many kernels as a piecewise Chebyshev interpolant.

Pieces are halved until they resolve a kernel, which is then evaluated at their nodes and never
again; where it is too faint to matter it is dropped. So each kernel costs some tens of evaluations
however many points are asked for, and the error is relative to the sum, in its tails too.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev, legendre

from msm_jax._model.kernels import KernelTable
from msm_jax._numerics import devices
from msm_jax._numerics.programs import Program

FLOOR = 1e-100
"""The error is relative to the sum, or to this if it is larger."""

ROUGH_FLOOR, _ROUGH_TOLERANCE, _HALVINGS = 1e-7, 1e-3, 3
"""For `Interpolant.through`."""

_TOLERANCE = 1e-5
_RESOLVED = 3.0
"""The greatest half width of a piece, in sds of the kernels that it may take."""

_NODES = chebyshev.chebpts1(16)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, 15)).T
_TO_HALVES = _TO_SERIES @ chebyshev.chebvander(np.append(_NODES - 1, _NODES + 1) / 2, 15).T
_BLOCK, _JOBS = 64, 1024


class Interpolant(NamedTuple):
    edges: np.ndarray
    """(P + 1,)."""
    series: np.ndarray
    """(P, 16) Chebyshev coefficients."""

    @classmethod
    def of(
        cls,
        log_heights: np.ndarray,
        kernel_table: KernelTable,
        sds: np.ndarray,
        bounds: tuple[float, float],
    ) -> Self:
        """Interpolate the sum of exp(log height - falloff) over 1-D arrays of normal kernels."""
        with jax.enable_x64(True), devices.on_the_cpu():
            return cls(*_halve(_Bundles(log_heights, kernel_table, sds), bounds))

    @classmethod
    def through(cls, density: Callable[[np.ndarray], np.ndarray], edges: np.ndarray) -> Self:
        """Interpolate any density between these edges, halving the pieces that are too rough.

        Every kernel is evaluated at every node, so it is for those that `of` cannot drop.
        """
        starts, widths, finished = edges[:-1], np.diff(edges), []
        for halvings_left in range(_HALVINGS, -1, -1):
            values = density((starts[:, None] + widths[:, None] * (1 + _NODES) / 2).ravel())
            values = values.reshape(-1, len(_NODES))
            series, least = values @ _TO_SERIES, np.maximum(values.min(1), ROUGH_FLOOR)
            done = (np.abs(series[:, -2:]).sum(1) <= _ROUGH_TOLERANCE * least) | (
                halvings_left == 0
            )
            finished.append((starts[done], series[done]))
            starts = (starts[~done, None] + widths[~done, None] * [0, 0.5]).ravel()
            widths = np.repeat(widths[~done] / 2, 2)
        starts, series = map(np.concatenate, zip(*finished, strict=True))
        return cls(np.append(np.sort(starts), edges[-1]), series[np.argsort(starts)])

    def _locate(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z = np.clip(z, self.edges[0], self.edges[-1])
        piece = np.searchsorted(self.edges[1:-1], z, "right")
        return piece, 2 * (z - self.edges[piece]) / np.diff(self.edges)[piece] - 1

    def density(self, z: np.ndarray) -> np.ndarray:
        piece, place = self._locate(z)
        inside = (z >= self.edges[0]) & (z <= self.edges[-1])
        return inside * chebyshev.chebval(place, self.series[piece].T, tensor=False)

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the Gauss-Legendre nodes of every piece, and the mass at each."""
        (nodes, weights), halves = legendre.leggauss(12), np.diff(self.edges)[:, None] / 2
        masses = chebyshev.chebval(nodes, self.series.T) * weights * halves
        return (self.edges[:-1, None] + halves * (1 + nodes)).ravel(), masses.ravel()

    def tails(self, z: np.ndarray) -> np.ndarray:
        """Return the (2, points) masses below and above, each summed from its own end."""
        piece, place = self._locate(z)
        integrals = chebyshev.chebint(self.series.T, lbnd=-1) * np.diff(self.edges) / 2
        masses, part = integrals.sum(0), chebyshev.chebval(place, integrals[:, piece], tensor=False)
        below = np.append(0, np.cumsum(masses))[piece] + part
        above = np.cumsum(masses[::-1])[::-1][piece] - part
        return np.stack([below * (z > self.edges[0]), above * (z < self.edges[-1])])


class _Bundles:
    """Kernels of like width, place and height, which are kept or dropped together."""

    def __init__(self, log_heights: np.ndarray, kernel_table: KernelTable, sds: np.ndarray) -> None:
        octave = np.frexp(sds)[1]
        faintness = np.floor(np.clip((log_heights.max() - log_heights) / 7, 0, 7))
        place = np.floor(np.ldexp(kernel_table.mode, -octave - 1)).astype(np.float64)
        key = 4096 * place + (8 * octave + faintness)
        order = np.argsort(key)
        firsts = np.flatnonzero(np.diff(key[order], prepend=-np.inf))
        sizes = np.diff(firsts, append=len(order))
        self._blocks = -(-sizes // _BLOCK)
        self._first_block = np.cumsum(self._blocks) - self._blocks
        # A bundle's last block is filled up with kernels of no height.
        rank = _ranges(0 * firsts, self._blocks * _BLOCK).reshape(-1, _BLOCK)
        first, size = (np.repeat(x, self._blocks)[:, None] for x in (firsts, sizes))
        members = order[first + np.minimum(rank, size - 1)]
        self._log_heights = np.where(rank < size, log_heights[members], -np.inf)
        self._kernel_table = jax.tree.map(lambda x: x[members], kernel_table)
        self._unit = jax.tree.map(lambda x: np.float64(x[0]), kernel_table), float(sds[0])

        def extreme(pick: np.ufunc, table: np.ndarray) -> np.ndarray:
            return pick.reduceat(table.ravel(), self._first_block * _BLOCK).astype(np.float64)

        self.low, self.high = (
            extreme(x, self._kernel_table.mode) for x in (np.minimum, np.maximum)
        )
        self.narrowest, self.widest = (extreme(x, sds[members]) for x in (np.minimum, np.maximum))
        self.log_height = np.log(extreme(np.add, np.exp(self._log_heights, dtype=float)) + 1e-300)

    def falloff(self, distances: np.ndarray) -> np.ndarray:
        """Return the falloff of any kernel of the family, at so many of its sds."""
        kernel_table, sd = self._unit
        return np.asarray(kernel_table.falloff(kernel_table.mode + sd * distances))

    def at_nodes(self, bundles: np.ndarray, pieces: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Return the sum at each piece's nodes (P, 16), over pairs of a bundle and a piece."""
        blocks = _ranges(self._first_block[bundles], self._blocks[bundles])
        pieces, sums = np.repeat(pieces, self._blocks[bundles]), np.zeros(nodes.shape)
        pending = []
        for first in range(0, len(blocks), _JOBS):
            size = _JOBS if len(blocks) - first > _JOBS // 4 else _JOBS // 4
            rows, at = (np.resize(x[first : first + size], size) for x in (blocks, pieces))
            kernels = jax.tree.map(
                lambda x, rows=rows: x[rows], (self._log_heights, self._kernel_table)
            )
            pending.append(_block_sums(*kernels, nodes[at]))
        if pending:
            cells = pieces[:, None] * len(_NODES) + np.arange(len(_NODES))
            values = np.concatenate(pending)[: len(blocks)]
            sums += np.bincount(cells.ravel(), values.ravel(), sums.size).reshape(sums.shape)
        return sums


def _ranges(firsts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return np.arange(sizes.sum()) + np.repeat(firsts - (np.cumsum(sizes) - sizes), sizes)


@Program
def _block_sums(log_heights: Array, kernel_table: KernelTable, nodes: Array) -> Array:
    log_heights, kernel_table = jax.tree.map(
        lambda x: x[:, None].astype(nodes.dtype), (log_heights, kernel_table)
    )
    return jnp.exp(log_heights - kernel_table.falloff(nodes[..., None])).sum(-1)


def _matter(shares: np.ndarray, piece: np.ndarray) -> np.ndarray:
    """Return all but the smallest shares of each piece, which sum to less than 1."""
    decade = np.clip(np.log10(shares + 1e-300) + 8, 0, 8).astype(int)
    totals = np.bincount(9 * piece + decade, shares, 9 * (piece.max() + 1)).reshape(-1, 9)
    return totals.cumsum(1)[piece, decade] >= 1


def _halve(bundles: _Bundles, bounds: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    tries = 1.3 ** np.arange(30)
    faded = bundles.falloff(tries) > -np.log(FLOOR)
    reach = tries[np.argmax(faded)] * bundles.widest
    low = max((bundles.low - reach).min(), bounds[0])
    high = min((bundles.high + reach).max(), bounds[1])
    # Each piece's start, what it has so far at its nodes, and a lower bound on its whole sum.
    starts, values, least = np.array([low]), np.zeros((1, len(_NODES))), np.array([FLOOR])
    bundle, half = np.arange(len(bundles.low)), (high - low) / 2
    piece, finished = np.zeros_like(bundle), []
    while len(starts):
        gaps = np.maximum(bundles.low[bundle] - 2 * half - starts[piece], 0)
        gaps = np.maximum(gaps, starts[piece] - bundles.high[bundle])
        most = bundles.log_height[bundle] - bundles.falloff(gaps / bundles.widest[bundle])
        matters = _matter(np.exp(most) / (_TOLERANCE * least[piece]), piece)
        bundle, piece = bundle[matters], piece[matters]
        finest = half < 1e-10 * np.abs(starts)
        ready = (half <= _RESOLVED * bundles.narrowest[bundle]) | finest[piece]
        added = bundles.at_nodes(bundle[ready], piece[ready], starts[:, None] + half * (1 + _NODES))
        least = np.maximum(least, (values + added).min(1))
        accurate = (np.abs(added @ _TO_SERIES[:, -2:]).sum(1) <= _TOLERANCE * least) | finest
        values = values + accurate[:, None] * added
        bundle, piece = (x[~(ready & accurate[piece])] for x in (bundle, piece))
        going = np.bincount(piece, minlength=len(starts)) > 0
        finished.append((starts[~going], values[~going]))
        bundle, piece = np.repeat(bundle, 2), (2 * np.cumsum(going)[piece, None] - [2, 1]).ravel()
        starts, least = (starts[going, None] + [0, half]).ravel(), np.repeat(least[going], 2)
        values, half = (values[going] @ _TO_HALVES).reshape(-1, len(_NODES)), half / 2
    starts, values = map(np.concatenate, zip(*finished, strict=True))
    order = np.argsort(starts)
    return np.append(starts[order], high), values[order] @ _TO_SERIES
