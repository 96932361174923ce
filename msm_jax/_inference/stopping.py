"""When a run of automatic length stops, and by how much it is extended if it does not."""

from typing import NamedTuple

import numpy as np

from msm_jax._inference import pooling
from msm_jax._inference.chains import Stage
from msm_jax._inference.pooling import ShortRun
from msm_jax._posterior.diagnostics import LOG_LIKELIHOOD, R_HAT_LIMIT, Diagnostics

DEFAULT_ESS = 250
"""The Monte Carlo error of a posterior mean is then 6% of the posterior sd."""

_FAIR_ESS = 200
"""Exact chains that end their budget with this are kept, though short of the goal."""

_R_HAT, _CLEAR_R_HAT = 1.025, 1.045
_GROWTH = 2, 4
"""In one extension. Chains that disagree say little of how long they need, so a large shortfall
counts by half, within these limits."""

_SAFE_SHARE = 0.8
"""Of the time that is left, since the pace of the sweeps varies."""


class Goal(NamedTuple):
    """A run goes on until the densities have this ESS, or its thinning is the largest."""

    ess: float
    max_thinning: int
    stated: bool
    """Whether the user set it. Otherwise the log likelihood need only stay clear of a warning."""
    short_run: ShortRun | None = None
    """What is pooled if the chains cannot agree, unless they must stay exact."""
    in_step: bool = False
    """Whether every extension is the longest, so that all data sets pass the same stages."""

    @property
    def r_hat(self) -> float:
        """R-hat - 1 falls as 1 / ESS, so a low goal for the ESS relaxes this one."""
        return float(np.clip(1 + (_R_HAT - 1) * DEFAULT_ESS / self.ess, _R_HAT, R_HAT_LIMIT))

    def given(self, found: Diagnostics) -> "Goal":
        """Return the goal with twice the budget, if that should spare the run a warning."""
        within_reach = R_HAT_LIMIT < found.r_hat.max() < 2 * R_HAT_LIMIT - 1
        return self._replace(max_thinning=self.max_thinning * (2 if within_reach else 1))

    def shortfall(self, found: Diagnostics, thinning: int) -> float:
        """Return how many times as long the run should have been; at most 1 if it will do."""
        relaxed = np.array([name == LOG_LIKELIHOOD and not self.stated for name in found.names])
        by_r_hat = (found.r_hat - 1) / (np.where(relaxed, _CLEAR_R_HAT, self.r_hat) - 1)
        by_ess = np.maximum(self.ess / found.ess, min(self.ess, DEFAULT_ESS) / found.tail_ess)
        needs = np.maximum(by_r_hat, np.where(relaxed, 0, by_ess))
        # Once the densities are good, we warn at once of what the budget could not cure.
        needs[relaxed & (thinning > 1) & (needs * thinning > self.max_thinning)] = 0
        return float(np.nan_to_num(needs.max(), nan=np.inf))


def next_stage(
    goal: Goal, last: Stage, shape: tuple[int, int], found: Diagnostics, sweeps_left: float
) -> tuple[Stage, np.ndarray] | None:
    """Return the stage after draws (chains, draws), with those of them that stay, or None."""
    goal = goal if goal.short_run else goal.given(found)
    shortfall = goal.shortfall(found, 1 if last.is_pooled else last.thinning)
    if goal.short_run and last.is_pooled:
        return pooling.extension(goal.short_run, last, shape, shortfall)
    stage = extension(goal, last, shape[1], shortfall, sweeps_left)
    out_of_reach = stage is None or shortfall * last.thinning > 2 * goal.max_thinning
    if goal.short_run and out_of_reach and _is_poor(found):
        return pooling.first_stage(goal.short_run, *shape), np.arange(0)
    return stage and (stage, kept_draws(shape[1], last.thinning, stage.thinning))


def _is_poor(found: Diagnostics) -> bool:
    densities = np.array(found.names) != LOG_LIKELIHOOD
    return found.r_hat.max() > R_HAT_LIMIT or found.ess[densities].min() < _FAIR_ESS


def extension(
    goal: Goal, last: Stage, num_draws: int, shortfall: float, sweeps_left: float = np.inf
) -> Stage | None:
    """Return the stage that makes up the shortfall, as far as the limits allow, or None."""
    if shortfall <= 1:
        return None
    chosen, thinning = None, last.thinning
    growth = _GROWTH[1] if goal.in_step else min(shortfall, np.clip(shortfall / 2, *_GROWTH))
    while thinning < min(last.thinning * growth, goal.max_thinning):
        thinning = min(_next_thinning(thinning), goal.max_thinning)
        count = num_draws - len(kept_draws(num_draws, last.thinning, thinning))
        stage = Stage(0, count, thinning, last.first_sweep + last.num_sweeps)
        if stage.num_sweeps > min(_SAFE_SHARE * sweeps_left, 2**31 - 1 - stage.first_sweep):
            break
        chosen = stage
    return chosen


def kept_draws(num_draws: int, old: int, new: int) -> np.ndarray:
    """Return the draws that stay, in order, when the thinning rises from `old` to `new`.

    They are the nearest to every `new`-th sweep, counted back from the last. The earliest draws
    become warm-up: a fifth of the sweeps that are added, and at most half of the old ones.
    """
    share = max(1 - (new / old - 1) / 4, 0.5)
    steps = np.arange(int(num_draws * share * old / new))[::-1]
    return num_draws - 1 - np.round(steps * (new / old)).astype(int)


def _next_thinning(thinning: int) -> int:
    # The steps are 1 to 8, then 10, 12, 14, 16, 20 and so on, so data sets can share a batch.
    return thinning + max(1, (1 << thinning.bit_length()) // 8)
