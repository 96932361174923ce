"""Any function of one draw's law, or of two, with its credible interval."""

import itertools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from msm_jax._numerics import checks
from msm_jax._posterior import drawn_laws, follow_up
from msm_jax._posterior.diagnostics import (
    LEAST_DRAWS,
    R_HAT_LIMIT,
    ConvergenceWarning,
    r_hat_and_ess,
)
from msm_jax._posterior.drawn_laws import DrawnLaws
from msm_jax._posterior.fit import Fit, Place
from msm_jax._posterior.follow_up import Reach

_STRETCH, _FAR = 1e6, 100
"""What lies beyond the data is drawn in by this factor, and pushed out by it. An end of an
interval that then moves by the second, times its size, has no bound."""

_MATERIAL = 0.1
"""Of an interval's width: how much that must move one of its ends to count."""

_SHOWN = 20


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A quantity with its uncertainty. All the fields but `draws` have the quantity's shape.

    Get one from `Posterior.estimate`. As a `summary` of `fit_many`, each field gains a first axis.
    """

    value: Any
    """The posterior median; of a function that is true or false, its probability."""
    lower: Any
    upper: Any
    """The ends of the equal-tailed credible interval. One may be infinite if not `identified`."""
    draws: np.ndarray
    """(chains, draws, ...)."""
    r_hat: Any
    ess: Any
    identified: Any
    """False where the quantity depends on values beyond the reach of censored data. The interval
    then holds wherever those values lie."""
    prob: float = field(default=0.95, metadata={"static": True})

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        if not np.ndim(self.value):
            return self._in_words((), f"{100 * self.prob:g}% interval ")
        places = itertools.islice(np.ndindex(np.shape(self.value)), _SHOWN)
        rows = [f"  {list(place)}  {self._in_words(place)}" for place in places]
        more = ["  ..."] * (np.size(self.value) > _SHOWN)
        return "\n".join([f"Estimates, with {100 * self.prob:g}% intervals", *rows, *more])

    def _in_words(self, place: tuple[int, ...], lead: str = "") -> str:
        value, lower, upper = numbers = [
            np.asarray(x)[place] for x in (self.value, self.lower, self.upper)
        ]
        # Two figures of the interval's shorter arm, so that it reads the same in any units.
        arm = min(
            (x for x in (value - lower, upper - value) if 0 < x < np.inf),
            default=abs(value) / 10 or 1,
        )
        digits = 1 - int(np.floor(np.log10(arm))) if np.isfinite(arm) else 0
        plain = -4 < digits < 8 and abs(value) < 1e12
        figures = max(2, digits + int(np.log10(abs(value) or 1)) + 1) if np.isfinite(value) else 2
        texts = [
            f"{x:.{max(digits, 0)}f}" if plain else f"{x:.{min(figures, 16)}g}" for x in numbers
        ]
        note = "" if np.asarray(self.identified)[place] else ", beyond the data"
        return f"{texts[0]} ({lead}{texts[1]} to {texts[2]}{note})"


def of(fit: Fit, places: Sequence[Place], fn: Callable, prob: float) -> tuple[Estimate, Reach]:
    """Return the estimate of fn(law, ...) with a law at each place, and the data's least reach."""
    checks.probability(prob)
    if not callable(fn):
        raise TypeError(
            f"fn must be a function of a law, such as lambda law: law.mean(), not {fn!r}."
        )
    if not fit.origin.is_calibrated:
        raise ValueError("A fit by SVI has no credible intervals. Fit with method='gibbs'.")
    reaches = [follow_up.reach(fit, place) for place in places]

    def at_one_row(plain: Fit, index: int) -> np.ndarray:
        indices = [index, *map(int, places[1:])]
        grid = drawn_laws.grid_for(plain, indices, [x for own in reaches for x in own.ends])
        each = [drawn_laws.on_grid(plain, own, grid) for own in indices]
        cases: list[Sequence[DrawnLaws]] = [each]
        if any(own.ends for own in reaches):
            moved = partial(_extremes, support=plain.data.preparation.support)
            cases += itertools.product(*map(moved, each, reaches))
        return np.stack([_draws(plain, fn, case) for case in cases])

    draws, *extremes = fit.for_each(places[0], at_one_row, axis=3)
    return summarised(draws, extremes, prob), follow_up.least(reaches)


def warn(estimate: Estimate, reach: Reach, what: str = "The quantity") -> None:
    if not np.all(estimate.identified):
        reach.warn(what, "Its interval is widened to hold wherever those values lie.")
    if np.any(estimate.r_hat > R_HAT_LIMIT):
        warnings.warn(
            f"The chains disagree about this quantity: its R-hat is "
            f"{np.nanmax(estimate.r_hat):.3f}, and should be under {R_HAT_LIMIT}. Fit again with "
            "a larger min_ess.",
            ConvergenceWarning,
            stacklevel=3,
        )


def _extremes(laws: DrawnLaws, reach: Reach, support: tuple[float, float]) -> list[DrawnLaws]:
    """Return the laws with what lies past each end of the reach at that end, or very far out."""
    nodes, cases = laws.grid.nodes, []
    inner = np.clip(nodes, *reach)
    for low, high in itertools.product(
        *([1 / _STRETCH, _STRETCH] if np.isfinite(x) else [1] for x in reach)
    ):
        moved = np.clip(inner + (nodes - inner) * np.where(nodes < inner, low, high), *support)
        cases.append(laws._replace(grid=replace(laws.grid, nodes=moved)))
    return cases


def _draws(fit: Fit, fn: Callable, laws: Sequence[DrawnLaws]) -> np.ndarray:
    results = [fn(*own) for own in zip(*(x.each() for x in laws), strict=True)]
    try:
        draws = np.asarray(results)
        draws = draws if draws.dtype == bool else draws.astype(float)
    except (TypeError, ValueError):
        raise TypeError(
            f"fn must give a number, or arrays of one shape, but gave {results[0]!r}."
        ) from None
    if (missing := np.isnan(draws).reshape(len(draws), -1).any(1)).any():
        raise ValueError(f"fn gave NaN or nothing for {missing.sum():,} of {len(draws):,} draws.")
    return fit.by_chain(draws)


def summarised(draws: np.ndarray, extremes: list[np.ndarray], prob: float) -> Estimate:
    def interval(x: np.ndarray) -> list[np.ndarray]:
        tails = ((1 - prob) / 2, "lower"), ((1 + prob) / 2, "higher")
        return [np.quantile(x.astype(float), level, (0, 1), method=way) for level, way in tails]  # type: ignore[call-overload]

    value = draws.mean((0, 1)) if draws.dtype == bool else np.median(draws, (0, 1))
    draws, identified = draws.astype(float), np.ones(np.shape(value), bool)
    lower, upper = interval(draws)
    if extremes:
        ends = np.array([interval(x) for x in extremes])
        least, most = np.minimum(ends[:, 0].min(0), lower), np.maximum(ends[:, 1].max(0), upper)
        width = upper - lower + 1e-6 * np.abs(value)
        identified = np.maximum(lower - least, most - upper) <= _MATERIAL * width
        far = _FAR * (width + np.abs(value))
        least, most = (
            np.where(lower - least > far, -np.inf, least),
            np.where(most - upper > far, np.inf, most),
        )
        lower, upper = np.where(identified, [lower, upper], [least, most])
    r_hat = ess = np.full(np.shape(value), np.nan)
    if draws.shape[1] >= LEAST_DRAWS and draws.size:
        flat = np.clip(draws, -1e300, 1e300).reshape(*draws.shape[:2], -1)
        r_hat, ess = (x.reshape(np.shape(value)) for x in r_hat_and_ess(flat))
    return Estimate(value, lower, upper, draws, r_hat[()], ess[()], identified[()], prob)
