"""Turn the options of `fit` and `fit_many` into a plan, refusing what cannot be done."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from msm_jax._data.options import Options
from msm_jax._data.packing import padding
from msm_jax._inference.chains import Stage
from msm_jax._inference.pooling import ShortRun
from msm_jax._inference.stopping import DEFAULT_ESS, Goal
from msm_jax._numerics import binary_tree, checks
from msm_jax._posterior.diagnostics import LEAST_DRAWS
from msm_jax._posterior.record import MAX_STORED_NUMBERS
from msm_jax.gibbs._moves import Moves

_NUM_WARMUP = 500
NUM_SAMPLES = 1000
WORK_BUDGET = 200_000
"""Thinning x the rough cost of a sweep, in observations: about a minute of one core."""

_MOST_ESS_PER_DRAW = 0.75
"""Even for independent draws, the least of twenty estimates falls short of their number."""


class Sizing(NamedTuple):
    """What a kind of task chooses from the size and shape of its data."""

    depth: int
    moves: Moves
    layout: padding.Layout
    needs_float64: bool
    max_thinning: int
    """The most that a default run can afford."""
    numbers_per_node: int
    """In one draw."""
    numbers_per_row: int = 3
    """In the arrays that a sweep reads."""
    num_samples: int = NUM_SAMPLES
    batches_on_cpu: bool = False
    """A batch pays there only for small, regular sweeps, whose time goes to overhead."""
    default_ess: float = DEFAULT_ESS
    short_run: ShortRun | None = None
    """What a default fit pools if its chains cannot agree."""


@dataclass(frozen=True)
class Plan:
    """How one data set is fitted. It depends on no other. Print it to read it."""

    key: Array
    num_chains: int
    stage: Stage
    goal: Goal | None
    """None for a run of fixed length."""
    min_ess: float
    """What the user asked for, or 0."""
    max_seconds: float
    sizing: Sizing
    method: str
    dtype: np.dtype

    def __str__(self) -> str:
        layout, stage, goal = self.sizing.layout, self.stage, self.goal
        sizes = {"values": layout.points, "bins" if layout.binned else "intervals": layout.spans}
        lines = {
            "tree": f"depth {self.depth}, in {self.dtype}",
            "padded to": ", ".join(f"{size:,} {name}" for name, size in sizes.items() if size),
            "moves": self.sizing.moves if self.method == "gibbs" else self.method,
            "run": f"{self.num_chains} chains, each of {stage}",
            "until": goal and f"an ESS of {goal.ess:g}, or thinning {goal.max_thinning}",
            "failing that": goal and goal.short_run and "a pool of short runs",
        }
        return "\n".join(["Plan", *(f"  {name:<14}{x}" for name, x in lines.items() if x)])

    @property
    def depth(self) -> int:
        return self.sizing.depth

    @property
    def is_checked(self) -> bool:
        """Whether the fits have chains that are long enough to compare."""
        return self.method == "gibbs" and self.stage.num_samples >= LEAST_DRAWS

    @property
    def stored_numbers(self) -> int:
        """How many numbers one fit keeps."""
        per_node = self.sizing.numbers_per_node
        return (
            self.num_chains * self.stage.num_samples * per_node * binary_tree.num_nodes(self.depth)
        )


def thinning_for_table(rows: int, work: int, most: int) -> int:
    """Return the most thinning that a default run can afford, if a sweep costs `work`.

    Tables cannot be binned, and a long one needs no fewer sweeps, so it gets more time.
    """
    budget = 2 * WORK_BUDGET * min(max(math.sqrt(rows / 1000), 1), 4)
    return min(max(int(budget / work), 1), most)


def make(sizing: Sizing, options: Options) -> Plan:
    """Add the length of the run, and check the options that set it."""
    depth, gibbs = sizing.depth, options.method == "gibbs"
    num_chains = checks.integer("num_chains", options.num_chains, minimum=1)
    min_ess = _limit("min_ess", options.min_ess, options.method) or 0
    seconds = _limit("max_seconds", options.max_seconds, options.method) or math.inf
    stage = _first_stage(options, sizing.num_samples, num_chains, min_ess)
    goal = None
    if min_ess or (gibbs and options.num_warmup is options.num_samples is options.thinning is None):
        affordable = max(sizing.max_thinning, stage.thinning)
        # A stated goal is worth more time, and the more so the higher it is.
        patience = math.ceil(4 * max(min_ess / DEFAULT_ESS, 1)) if min_ess else 1
        goal = Goal(min_ess or sizing.default_ess, affordable * patience, bool(min_ess))
        if not min_ess and seconds == math.inf:
            goal = goal._replace(short_run=sizing.short_run)
    key = checks.as_key(options.seed)
    dtype = np.dtype(float if sizing.needs_float64 else jax.dtypes.canonicalize_dtype(float))
    plan = Plan(key, num_chains, stage, goal, min_ess, seconds, sizing, options.method, dtype)
    if plan.stored_numbers > MAX_STORED_NUMBERS:
        raise ValueError(
            f"{num_chains} chains x {stage.num_samples:,} draws x {binary_tree.num_nodes(depth):,} "
            f"nodes in {sizing.layout.num_groups} group(s) need "
            f"{4 * plan.stored_numbers / 1e9:.1f} GB, past "
            f"the limit of {4 * MAX_STORED_NUMBERS / 1e9:.1f} GB. Lower num_samples (raise "
            "thinning instead), num_chains or the prior's depth."
        )
    if stage.num_sweeps >= 2**31:
        raise ValueError(f"{stage.num_sweeps:,} sweeps are too many; lower num_warmup or thinning.")
    return plan


def _limit(name: str, given: Any, method: str) -> float | None:
    if given is None:
        return None
    if isinstance(given, bool) or not isinstance(given, Real):
        raise TypeError(f"{name} must be a number, but got {given!r}.")
    if not float(given) > 0 or (name == "min_ess" and math.isinf(given)):
        raise ValueError(f"{name} must be positive and finite, but got {given!r}.")
    if method != "gibbs":
        raise ValueError(f"method={method!r} runs no chains, so it takes no {name}=.")
    return float(given)


def _first_stage(options: Options, usual: int, num_chains: int, min_ess: float) -> Stage:
    needed = min_ess and max(math.ceil(min_ess / _MOST_ESS_PER_DRAW / num_chains), LEAST_DRAWS)
    num_samples = _length("num_samples", options.num_samples, max(usual, int(needed)), minimum=1)
    if num_samples < needed:
        raise ValueError(
            f"{num_chains} chain(s) of {num_samples:,} draws are too few for min_ess={min_ess:g}. "
            f"Leave num_samples out, or raise it to {needed:,}."
        )
    num_warmup = _length("num_warmup", options.num_warmup, _NUM_WARMUP, minimum=0)
    return Stage(num_warmup, num_samples, _length("thinning", options.thinning, 1, minimum=1))


def _length(name: str, given: int | None, default: int, *, minimum: int) -> int:
    return checks.integer(name, default if given is None else given, minimum=minimum)
