"""The mean of the draws of a mixture, on the standardised scale."""

from collections.abc import Callable
from functools import cached_property, partial

import jax
import numpy as np
from scipy.special import expit

from msm_jax._numerics.pytrees import take
from msm_jax._posterior.evaluate import DensityDraws, by_tiles, log_mean
from msm_jax._posterior.interpolant import FLOOR, ROUGH_FLOOR, Interpolant

_REACH = 44.0
"""In asinh units: as far as a float32 can be squared."""

_FEWEST_FOR_DENSITIES, _FEWEST_FOR_TAILS = 600, 200
"""Points. Fewer are quicker to evaluate under every kernel than through the interpolant."""

_KERNELS_AT_ONCE, _POINTS_AT_ONCE = 2**22, 2**14


class Predictive:
    """The mean of some draws, weighted by exp(`log_shares`) if those are given.

    With `interpolate`, even a few points use the interpolant.
    """

    def __init__(
        self, density: DensityDraws, log_shares: np.ndarray | None = None, interpolate: bool = False
    ) -> None:
        shares = np.zeros(len(density)) if log_shares is None else log_shares
        self._density, self._interpolate = density, interpolate
        self._log_shares = (shares - log_mean(shares))[:, None]
        self._least_trusted = 1e20 * FLOOR if density.kernels.is_normal else 10 * ROUGH_FLOOR

    def log_heights(self) -> np.ndarray:
        """Return the log of each (draws, K) kernel's part of the mean density, at its mode."""
        shares = self._log_shares - np.log(len(self._density))
        return self._density.log_heights() + shares.astype(self._density.dtype)

    @cached_property
    def _interpolants(self) -> list[Interpolant]:
        density = self._density
        if not density.kernels.is_normal:
            return [
                Interpolant.through(
                    lambda z: np.exp(self._directly(density.logpdf, z)), self._edges()
                )
            ]
        log_heights, kernel_table = self.log_heights(), density.kernel_table()
        arrays = jax.tree.map(np.ravel, (log_heights, kernel_table, np.sqrt(density.variances)))
        cuts = range(0, log_heights.size, _KERNELS_AT_ONCE)
        parts = (take(slice(first, first + _KERNELS_AT_ONCE), arrays) for first in cuts)
        return [
            Interpolant.of(logs, kernel_table, sds, density.bounds)
            for logs, kernel_table, sds in parts
        ]

    def _edges(self) -> np.ndarray:
        """Return quantiles of some draws, and points that go on from those far into the tails."""
        z = np.quantile(self.sample(np.random.default_rng(0), 4096), expit(np.linspace(-7, 7, 21)))
        steps = (z[-1] - z[0]) * 4.0 ** np.arange(-1, 14)
        return np.unique(np.clip([*z, *z[0] - steps, *z[-1] + steps], *self._density.bounds))

    def _directly(self, each_draw: Callable, z: np.ndarray) -> np.ndarray:
        return by_tiles(lambda z: log_mean(each_draw(z) + self._log_shares), z)

    def _summed(self, method: Callable, z: np.ndarray) -> np.ndarray:
        pieces = np.array_split(z, 1 + len(z) // _POINTS_AT_ONCE)
        return np.concatenate(
            [sum(method(x, piece) for x in self._interpolants) for piece in pieces], -1
        )

    def _tails(self, z: np.ndarray) -> np.ndarray:
        tails = np.maximum(self._summed(Interpolant.tails, z), 0)
        return tails / tails.sum(0)

    def _logs(self, z: np.ndarray, fewest: int, quick: Callable, each_draw: Callable) -> np.ndarray:
        interpolate = len(z) >= (1 if self._interpolate else fewest)
        values = quick(z) if interpolate else np.zeros(len(z))
        with np.errstate(divide="ignore"):
            logs, doubtful = np.log(np.maximum(values, 0)), values < self._least_trusted
        if interpolate:
            doubtful &= (z >= self._density.bounds[0]) & (z <= self._density.bounds[1])
        if doubtful.any():
            logs[doubtful] = self._directly(each_draw, z[doubtful])
        return logs

    def logpdf(self, z: np.ndarray) -> np.ndarray:
        return self._logs(
            z,
            _FEWEST_FOR_DENSITIES,
            partial(self._summed, Interpolant.density),
            self._density.logpdf,
        )

    def logcdf(self, z: np.ndarray) -> np.ndarray:
        return self._logs(z, _FEWEST_FOR_TAILS, lambda z: self._tails(z)[0], self._density.logcdf)

    def logsf(self, z: np.ndarray) -> np.ndarray:
        return self._logs(z, _FEWEST_FOR_TAILS, lambda z: self._tails(z)[1], self._density.logsf)

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Return points and masses that give the mean of any smooth function."""
        parts = zip(*(pieces.quadrature() for pieces in self._interpolants), strict=True)
        z, masses = map(np.concatenate, parts)
        return z, masses / masses.sum()

    def expect(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        z, masses = self.quadrature()
        return masses @ function(z)

    def sample(self, generator: np.random.Generator, size: int) -> np.ndarray:
        weights = np.exp(self._density.log_weights + self._log_shares).ravel()
        chosen = generator.choice(len(weights), size=size, p=weights / weights.sum())
        kernel_table = jax.tree.map(
            lambda x: x.ravel()[chosen].astype(np.float64), self._density.kernel_table()
        )
        return self._density.kernels.sample(generator, kernel_table)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Find each quantile from its nearer tail."""
        from scipy.optimize.elementwise import find_root

        def excess(position: np.ndarray, level: np.ndarray) -> np.ndarray:
            z = np.sinh(position)
            below, above = self._tails(z)
            if (remote := level < self._least_trusted).any():
                below[remote] = np.exp(self.logcdf(z[remote]))
            return np.where(level > 0.5, 1 - level - above, below - level)

        bounds = self._density.bounds
        result = np.where(levels < 0.5, *bounds)
        if (inner := (levels > 0) & (levels < 1)).any():
            bracket = np.clip(np.arcsinh(bounds) + np.array([-1e-3, 1e-3]), -_REACH, _REACH)
            tolerances = {"xatol": 1e-14, "xrtol": 1e-12}
            root = find_root(excess, tuple(bracket), args=(levels[inner],), tolerances=tolerances)
            result[inner] = np.clip(np.where(root.success, np.sinh(root.x), result[inner]), *bounds)
        return result
