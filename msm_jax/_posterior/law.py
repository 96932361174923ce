"""The law of a column: point masses, plus a mixture carried through a map, on a support.

Every summary goes through it, and so knows nothing of bounds, scaling or atoms.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from numpy.polynomial import legendre

from msm_jax._data.preparation import Preparation
from msm_jax._posterior.evaluate import Evaluator


class Standardised(Protocol):
    """A mixture on the standardised scale, or draws of one on a first axis. Points are 1-D."""

    def logpdf(self, z: np.ndarray) -> np.ndarray: ...

    def logcdf(self, z: np.ndarray) -> np.ndarray: ...

    def logsf(self, z: np.ndarray) -> np.ndarray: ...

    def quantiles(self, levels: np.ndarray) -> np.ndarray: ...


class Averaged(Standardised, Protocol):
    """The mean of the draws of such a mixture."""

    def sample(self, generator: np.random.Generator, size: int) -> np.ndarray: ...

    def expect(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray: ...


Kind = TypeVar("Kind", bound=Standardised, covariant=True)


@dataclass(frozen=True, eq=False)
class Law(Generic[Kind]):
    """A law in the data's units. The *rest* is what its masses leave: the mixture and its leaks."""

    mixture: Kind
    chances: np.ndarray
    """(..., points or 1, atoms) probabilities of the masses."""
    preparation: Preparation

    def logpdf(self, y: np.ndarray) -> np.ndarray:
        """Return the log probability at a mass, and the log density of the rest elsewhere."""
        y = self.preparation.wrapped(y)
        at = y[:, None] == self._atoms
        logs = self._log_rest_share + self._rest_logpdf(y)
        return np.where(at.any(1), self._log_chance(at), logs) if at.any() else logs

    def logcdf(self, y: np.ndarray) -> np.ndarray:
        """Return log P(Y <= y)."""
        return self._with_masses(self._rest_log_tail(y, 0), self._atoms <= y[:, None])

    def logsf(self, y: np.ndarray) -> np.ndarray:
        """Return log P(Y > y)."""
        return self._with_masses(self._rest_log_tail(y, 1), self._atoms > y[:, None])

    def log_hazard(self, y: np.ndarray) -> np.ndarray:
        """Return the log of `pdf` over P(Y >= y), which is infinite where none survive."""
        at_risk = self._with_masses(self._rest_log_tail(y, 1), self._atoms >= y[:, None])
        with np.errstate(invalid="ignore"):
            return np.where(at_risk > -np.inf, self.logpdf(y) - at_risk, np.inf)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Return the least y at which the cdf reaches each level."""
        if not len(self._atoms):
            return self._rest_quantiles(levels)
        share, points = np.exp(self._log_rest_share), np.ones(self.chances.shape[-2])
        rest = np.stack([np.exp(self._rest_log_tail(atom * points, 0)) for atom in self._atoms], -1)
        tops = share[..., None] * rest + np.cumsum(self.chances, -1)
        passed = levels[..., None] > tops + 1e-12
        within = ~passed & (levels[..., None] > tops - self.chances) & (levels[..., None] < 1)
        own = np.clip((levels - (passed * self.chances).sum(-1)) / share, 0, 1)
        y = self._rest_quantiles(np.where(levels == 1, 1, own))
        # Rounding must not carry a quantile across a mass.
        fences, number = np.concatenate([[-np.inf], self._atoms, [np.inf]]), passed.sum(-1)
        y = np.clip(y, fences[number], fences[number + 1])
        y = np.where(levels == 1, self.preparation.support[1], y)
        return np.where(within.any(-1), self._atoms[within.argmax(-1)], y)

    def log_likelihood(
        self: "Law[Evaluator]", lower: np.ndarray, upper: np.ndarray, censored: Any = False
    ) -> np.ndarray:
        """Return the log chance of each interval (lower, upper], or else the log of `pdf`.

        A value's `pdf` is averaged over its cell, so that fits at any resolution compare.
        """
        chosen, point = self.preparation, lower == upper
        low, high = chosen.standard_span(lower, upper)
        with np.errstate(divide="ignore", invalid="ignore"):
            length = np.where(np.isinf(low) | np.isinf(high), 1, high - low)
            factor = np.log(length) - np.where(censored, 0, np.log(upper - lower))
            factor = np.where(point | (length == 0), chosen.log_slope(lower), factor)
            logs = self.mixture.log_spans(low, high) + (factor + chosen.log_inside)
        logs = np.where(np.isnan(logs), -np.inf, logs)
        held = (self._atoms > lower[:, None]) & (self._atoms <= upper[:, None])
        logs = self._with_masses(logs, held & np.reshape(censored, (-1, 1)), False)
        at = point[:, None] & (lower[:, None] == self._atoms)
        return np.where(at.any(1), self._log_chance(at), logs) if at.any() else logs

    def sample(self: "Law[Averaged]", generator: np.random.Generator, size: int) -> np.ndarray:
        y = self.preparation.restore(self.mixture.sample(generator, size))
        levels = generator.uniform(size=(2, size))
        y = self.preparation.leaked(y, levels[0])
        number = (levels[1, :, None] >= np.cumsum(self.chances, -1)).sum(-1)
        return np.where(number < len(self._atoms), np.append(self._atoms, 0)[number], y)

    def expect(self: "Law[Averaged]", function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return the mean of a smooth function of y; (points or 1,)."""
        chosen, (nodes, weights) = self.preparation, legendre.leggauss(16)
        rest = np.exp(chosen.log_inside) * self.mixture.expect(
            lambda z: function(chosen.restore(z))
        )
        # In the fourth root of a leak's chance, its first moments are polynomials.
        roots = (1 + nodes) / 2
        for side, edge, leak in zip((-1, 1), chosen.edges, chosen.leaks, strict=True):
            if leak.mass:
                y = edge + side * leak.distance(leak.mass * roots**4)
                rest = rest + 2 * leak.mass * (weights * roots**3) @ function(y)
        return np.exp(self._log_rest_share) * rest + self.chances @ function(self._atoms)

    def mean(self: "Law[Averaged]") -> np.ndarray:
        """Return the mean, (points or 1,). It is summed about the centre, to keep its digits."""
        if period := self.preparation.period:
            return self.preparation.wrapped(np.angle(self._resultant()) * period / (2 * np.pi))
        centre = self.preparation.restore(np.zeros(1))
        return centre + self.expect(lambda y: y - centre)

    def sd(self: "Law[Averaged]") -> np.ndarray:
        if period := self.preparation.period:
            return np.sqrt(-2 * np.log(np.abs(self._resultant()))) * period / (2 * np.pi)
        low, centre, high = self.preparation.restore(np.array([-1.0, 0.0, 1.0]))
        unit = high - low or 1.0
        square = self.expect(lambda y: ((y - centre) / unit) ** 2)
        return unit * np.sqrt(np.maximum(square - ((self.mean() - centre) / unit) ** 2, 0))

    def _resultant(self: "Law[Averaged]") -> np.ndarray:
        """Return the mean point on the unit circle, as a complex number."""
        return self.expect(lambda y: np.exp(2j * np.pi * y / self.preparation.period))

    @property
    def _atoms(self) -> np.ndarray:
        return np.array(self.preparation.atoms, float)

    @property
    def _log_rest_share(self) -> np.ndarray:
        return log_rest_share(self.chances)

    def _log_chance(self, chosen: np.ndarray) -> np.ndarray:
        """Return the log probability of the (points, atoms) masses that are `chosen`."""
        with np.errstate(divide="ignore"):
            return np.log((self.chances * chosen).sum(-1))

    def _with_masses(self, rest: np.ndarray, chosen: np.ndarray, cap: bool = True) -> np.ndarray:
        if not len(self._atoms):
            return rest
        logs = np.logaddexp(self._log_rest_share + rest, self._log_chance(chosen))
        return np.minimum(logs, 0) if cap else logs

    def _standard(self, y: np.ndarray) -> np.ndarray:
        return self.preparation.standardise(np.clip(y, *self.preparation.edges))

    def _rest_logpdf(self, y: np.ndarray) -> np.ndarray:
        chosen = self.preparation
        (low, high), y = chosen.edges, chosen.transform.interior(y)
        with np.errstate(invalid="ignore"):
            logs = self.mixture.logpdf(self._standard(y)) + (
                chosen.log_slope(y) + chosen.log_inside
            )
        logs = np.where((y < low) | (y > high) | np.isnan(logs), -np.inf, logs)
        return np.logaddexp(logs, chosen.log_leak_density(y))

    def _rest_log_tail(self, y: np.ndarray, side: int) -> np.ndarray:
        """Return the log share of the rest that lies below y, or for `side` 1 above it."""
        chosen, sign = self.preparation, 2 * side - 1
        logs = (self.mixture.logsf if side else self.mixture.logcdf)(self._standard(y))
        (start, near), far = chosen.beyond[side], chosen.leaks[1 - side]
        logs = logs + chosen.log_inside
        if near.mass:
            logs = np.logaddexp(logs, near.log_beyond(sign * (y - start)))
        if far.mass:
            past = sign * (chosen.edges[1 - side] - y)
            logs = np.where(past >= 0, np.log1p(-np.exp(far.log_beyond(past))), logs)
        return np.minimum(logs, 0)

    def _rest_quantiles(self, levels: np.ndarray) -> np.ndarray:
        own = (levels - self.preparation.leaks[0].mass) / np.exp(self.preparation.log_inside)
        z = self.mixture.quantiles(np.clip(own, 0, 1))
        return self.preparation.leaked(self.preparation.restore(z), levels)


def log_rest_share(chances: np.ndarray) -> np.ndarray:
    """Return the log of what masses with these (..., atoms) chances leave. It is never -inf."""
    return np.log(np.maximum(1 - chances.sum(-1), 1e-30))
