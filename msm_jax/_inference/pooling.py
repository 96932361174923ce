"""Pool many short runs, where a few long chains would not agree in the time that a default has.

Each run starts afresh. The pool weights a mode by how often runs end in it, and not by its
posterior mass, so it is not the exact posterior. Each chain of the draws holds its runs end to
end, so R-hat and ESS measure the pool's Monte Carlo error, and not its distance from the posterior.
"""

import logging
import math
from collections.abc import Callable
from itertools import pairwise
from threading import Event
from typing import Any, NamedTuple

import jax
import numpy as np

from msm_jax._inference import chains
from msm_jax._inference.chains import Chain, Stage
from msm_jax._numerics import checks
from msm_jax._numerics.pytrees import take
from msm_jax._posterior.record import Draws
from msm_jax.gibbs._moves import Moves

FEWEST_RUNS, MOST_RUNS = 128, 384
"""Over all the chains."""

_MOST_ROWS = 25_000

_GROWTH = 1.25, 3
"""The least and the most in one extension."""


class ShortRun(NamedTuple):
    """The sweeps of one run."""

    num_warmup: int
    num_sampled: int

    def for_rows(self, size: int) -> "ShortRun | None":
        """Return the run, or None if hundreds of runs over so many rows would take too long."""
        return self if size <= _MOST_ROWS else None

    def stage(self, runs: range, num_draws: int) -> Stage:
        """Return the stage in which these runs of each chain make so many draws together."""
        thinning = max(1, round(self.num_sampled * len(runs) / num_draws))
        return Stage(self.num_warmup, num_draws, thinning, runs=runs)


BRIEF_RUN, USUAL_RUN, LONG_RUN = ShortRun(90, 30), ShortRun(160, 96), ShortRun(320, 192)


def first_stage(run: ShortRun, num_chains: int, num_draws: int) -> Stage:
    return run.stage(range(max(2, math.ceil(FEWEST_RUNS / num_chains))), num_draws)


def extension(
    run: ShortRun, last: Stage, shape: tuple[int, int], shortfall: float
) -> tuple[Stage, np.ndarray] | None:
    """Return the runs that make up the shortfall, and the draws that stay beside theirs.

    The draws have this `shape`, (chains, draws). An old run gets as many of them as a new one.
    """
    (num_chains, num_draws), done = shape, last.runs.stop
    most = min(MOST_RUNS // num_chains, num_draws // 2)
    total = min(math.ceil(done * np.clip(shortfall, *_GROWTH)), most)
    if shortfall <= 1 or total <= done:
        return None
    count = num_draws * done // total
    kept = ((np.arange(count) + 0.5) * num_draws / count).astype(int)
    return run.stage(range(done, total), num_draws - count), kept


def run(
    chain: Chain,
    moves: Moves,
    stage: Stage,
    stores: list[Draws],
    report: Callable[[int], Any],
    stop: Event,
) -> None:
    """Make a stage's runs in turn. The arguments are those of `chains.run`."""
    ends = np.linspace(0, stage.num_samples, len(stage.runs) + 1).round().astype(int).tolist()
    for number, (first, last) in zip(stage.runs, pairwise(ends), strict=True):
        seed = np.apply_along_axis(_seed_of_run, -1, chain.seed, number)
        own = chain._replace(seed=jax.device_put(seed, chain.seed.sharding))
        single = stage._replace(num_samples=last - first, runs=range(1))
        chains.run(own, None, moves, single, take(np.s_[:, first:], stores), report, stop)


def _seed_of_run(seed: np.ndarray, number: int) -> np.ndarray:
    return np.random.SeedSequence(seed.tolist(), spawn_key=(number,)).generate_state(2)


def announce(indices: list[int] | None = None) -> None:
    """Tell the user that a fit is a pool, or that those of a study with these indices are."""
    logging.getLogger("msm_jax").warning(
        "Long chains would be too slow to agree%s, so the draws are pooled from many short runs. "
        "That is stable, but not the exact posterior. For exact chains, pass min_ess=.",
        "" if indices is None else f" on data set(s) {checks.listing(indices)}",
    )
