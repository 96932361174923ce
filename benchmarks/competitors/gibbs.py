"""What the two samplers share: the allocation step and the loop over sweeps."""

from collections.abc import Callable
from functools import cache
from typing import Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from benchmarks.competitors.draws import Floats, MixtureDraws

Integers = NDArray[np.intp]

# Odds below exp(-60) are never drawn, and raising them to it avoids slow subnormal arithmetic.
_LOWEST_LOG_ODDS = np.float32(-60)


class Mixture(Protocol):
    """One Gaussian mixture. Each property has shape (components,)."""

    @property
    def weights(self) -> Floats: ...
    @property
    def locations(self) -> Floats: ...
    @property
    def variances(self) -> Floats: ...


StateT = TypeVar("StateT", bound=Mixture)


def allocate(rng: np.random.Generator, y: Floats, mixture: Mixture) -> Integers:
    """Draw labels (n,) with P(label_i = k) proportional to weight_k N(y_i; location_k, variance_k).

    This is most of the cost of a sweep, so it works in place and in single precision, and inverts
    the cumulative odds with one uniform per observation.
    """
    with np.errstate(divide="ignore"):  # A weight may round to zero.
        log_peaks = np.log(mixture.weights) - np.log(mixture.variances) / 2
    log_odds = y.astype(np.float32) - _column(mixture.locations)
    log_odds *= log_odds
    log_odds *= _column(-0.5 / mixture.variances)
    log_odds += _column(log_peaks)
    log_odds -= log_odds.max(axis=0)
    odds = np.exp(np.maximum(log_odds, _LOWEST_LOG_ODDS, out=log_odds), out=log_odds)
    cumulative = _summing_matrix(len(odds)) @ odds
    thresholds = cumulative[-1] * (1 - rng.random(len(y), dtype=np.float32))
    return (cumulative < thresholds).sum(axis=0, dtype=np.int16).astype(np.intp)


def _column(values: Floats) -> NDArray[np.float32]:
    return values.astype(np.float32)[:, None]


@cache
def _summing_matrix(size: int) -> NDArray[np.float32]:
    """Return a matrix whose product is `cumsum` down the rows, and several times faster."""
    return np.tri(size, dtype=np.float32)


def run_chain(
    y: ArrayLike,
    start: Callable[[np.random.Generator, Floats], StateT],
    sweep: Callable[[np.random.Generator, Floats, StateT], StateT],
    *,
    seed: int,
    num_warmup: int,
    num_samples: int,
) -> MixtureDraws:
    """Run one chain on `y` standardised by its mean and sd, and return the draws in data units."""
    y = np.asarray(y, dtype=float)
    if y.ndim != 1 or len(y) < 2 or not np.isfinite(y).all() or y.min() == y.max():
        raise ValueError("y must be a vector of finite values, at least two of them distinct.")
    if num_warmup < 0 or num_samples < 1:
        raise ValueError("num_warmup must be at least 0, and num_samples at least 1.")
    mean, sd = y.mean(), y.std(ddof=1)
    standardised = (y - mean) / sd

    rng = np.random.default_rng(seed)
    state = start(rng, standardised)
    states = []
    for _ in range(num_warmup + num_samples):
        state = sweep(rng, standardised, state)
        states.append(state)
    kept = states[num_warmup:]
    return MixtureDraws(
        weights=np.array([state.weights for state in kept]),
        locations=mean + sd * np.array([state.locations for state in kept]),
        variances=sd**2 * np.array([state.variances for state in kept]),
    )
