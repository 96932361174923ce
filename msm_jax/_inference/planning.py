"""Turn the options of `fit` and `fit_many` into a plan, refusing what cannot be done."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial, reduce
from numbers import Real
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from msm_jax._data import design, packing
from msm_jax._data.joint import packing as joint_packing
from msm_jax._data.joint.table import JointTable
from msm_jax._data.options import Options
from msm_jax._data.rows import Prepared
from msm_jax._inference.chains import Stage
from msm_jax._inference.stopping import DEFAULT_ESS, Goal
from msm_jax._model.priors import Prior
from msm_jax._numerics import checks, heap
from msm_jax._posterior.diagnostics import LEAST_DRAWS
from msm_jax._posterior.record import MAX_STORED_NUMBERS
from msm_jax.gibbs._observations import SMALL_CAPACITY
from msm_jax.gibbs._sweep import FEWEST_FOR_HMC, Moves, moves_for

_NUM_WARMUP = 500
_NUM_SAMPLES = 1000
_MAX_THINNING, _MAX_TALLIED_THINNING, _MAX_REGRESSED_THINNING, _MAX_JOINT_THINNING = 48, 8, 32, 64
_WORK_BUDGET = 200_000
"""Thinning x the rough cost of a sweep, in observations: about a minute of one core."""

_MOST_ESS_PER_DRAW = 0.75
"""Even for independent draws, the least of twenty estimates falls short of their number."""

_FEW_VALUES = 1000
_FEW_COLUMNS = 8
"""With more, a fit keeps fewer nodes and fewer draws, as each holds a matrix."""

_OVERLAPPING = 0.4
_DEEPEST_DEFAULT = 8
_MAX_TABLE = 2**28


@dataclass(frozen=True)
class Plan:
    """What all the fits of one call share, and with it one compiled program."""

    key: Array
    num_chains: int
    stage: Stage
    goal: Goal | None
    """None for a run of fixed length."""
    min_ess: float
    """What the user asked for, or 0."""
    max_seconds: float
    depth: int
    layout: packing.Layout
    moves: Moves | None
    """None for SVI."""
    needs_float64: bool
    """As for tallies, whose large counts are not whole numbers in float32."""

    @property
    def dtype(self) -> Any:
        return np.dtype(np.float64) if self.needs_float64 else jax.dtypes.canonicalize_dtype(float)

    @property
    def stored_numbers(self) -> int:
        """How many numbers one fit keeps."""
        layout = self.layout
        per_node = layout.num_groups + layout.dim + layout.dim**2 + 2 * layout.own_columns
        return self.num_chains * self.stage.num_samples * per_node * heap.num_nodes(self.depth)


def default_depth(prepared: Prepared) -> int:
    """This gives p peaks p^2 leaves, since they crowd into few cells.

    More nodes than the data need only give the chains more equal arrangements to wander among.
    Groups that overlap make the same kernels serve for all, so their number adds nothing.
    """
    rows, num_groups = prepared.rows, prepared.data.num_groups
    size, small = int(rows.counts.sum()), packing.SMALL_SAMPLE
    if num_groups > 1 and rows.share_between_groups() < _OVERLAPPING:
        size, small = size // num_groups, SMALL_CAPACITY
    return max(4 + (size > small), _depth_for_peaks(prepared.peaks))


def _depth_for_peaks(peaks: int) -> int:
    return min(max(peaks**2 - 1, 0).bit_length(), _DEEPEST_DEFAULT)


class _Needs(NamedTuple):
    """This is what one data set asks of a plan. Several ask for the largest of each."""

    size: int
    depth: int
    num_groups: int
    sizes: packing.Sizes
    own_columns: int = 0
    float64: bool = False


def _needs(prepared: Prepared) -> _Needs:
    size, found = int(prepared.rows.counts.sum()), prepared.data.covariates
    if found is None:
        sizes = packing.Sizes.of(prepared.rows)
        return _Needs(size, default_depth(prepared), prepared.data.num_groups, sizes)
    # Every row meets every node in a sweep, so the tree is only as deep as its peaks need.
    depth = int(np.clip(_depth_for_peaks(prepared.peaks), 4, 6))
    return _Needs(size, depth, 1, packing.Sizes(), found.widths[1], design.needs_float64(prepared))


def make(datasets: Iterable[Prepared], prior: Prior, options: Options) -> Plan:
    """The largest of the data sets decides. Each is looked at once, and not kept."""
    checks.one_of("method", options.method, ("gibbs", "svi"))
    needs = reduce(partial(jax.tree.map, max), map(_needs, datasets))
    size, depth = needs.size, prior.depth or needs.depth
    if needs.own_columns:
        layout = packing.Layout(size, 0, 0, False, 1, options.allocation, needs.own_columns)
        return _planned(size, (depth, Moves(True, False), layout, needs.float64), options)
    layout = packing.layout_of(needs.sizes, needs.num_groups, options.allocation)
    moves = _moves(prior, size, depth, layout)
    return _planned(size, (depth, moves, layout, layout.tallied), options)


def make_joint(table: JointTable, prior: Prior, options: Options) -> Plan:
    size, dim = table.values.shape
    by_size = 4 + (size * dim > _FEW_VALUES) + (size > SMALL_CAPACITY and dim <= _FEW_COLUMNS)
    depth = prior.depth or by_size
    layout = packing.Layout(size, 0, 0, False, 1, "auto", dim=dim)
    return _planned(
        size, (depth, Moves(True, False), layout, joint_packing.needs_float64(table)), options
    )


def _planned(size: int, sizing: "Sizing", options: Options) -> Plan:
    (depth, moves, layout, needs_float64), gibbs = sizing, options.method == "gibbs"
    _check_combination(layout, depth, options.method)

    num_chains = checks.integer("num_chains", options.num_chains, minimum=1)
    min_ess = _limit("min_ess", options.min_ess, options.method) or 0
    seconds = _limit("max_seconds", options.max_seconds, options.method) or math.inf
    stage = _first_stage(options, layout, num_chains, min_ess)
    goal = None
    if min_ess or (gibbs and options.num_warmup is options.num_samples is options.thinning is None):
        affordable = max(_affordable_thinning(size, depth, layout, moves), stage.thinning)
        # A stated goal is worth more time, and the more so the higher it is.
        patience = math.ceil(4 * max(min_ess / DEFAULT_ESS, 1)) if min_ess else 1
        goal = Goal(min_ess or DEFAULT_ESS, affordable * patience, bool(min_ess))
    key, chosen = checks.as_key(options.seed), moves if gibbs else None
    plan = Plan(
        key, num_chains, stage, goal, min_ess, seconds, depth, layout, chosen, needs_float64
    )
    if plan.stored_numbers > MAX_STORED_NUMBERS:
        raise ValueError(
            f"{num_chains} chains x {stage.num_samples:,} draws x {heap.num_nodes(depth):,} nodes "
            f"in {layout.num_groups} group(s) need {4 * plan.stored_numbers / 1e9:.1f} GB, past "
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


def _first_stage(
    options: Options, layout: packing.Layout, num_chains: int, min_ess: float
) -> Stage:
    needed = min_ess and max(math.ceil(min_ess / _MOST_ESS_PER_DRAW / num_chains), LEAST_DRAWS)
    usual = _NUM_SAMPLES // (1 + (layout.dim > _FEW_COLUMNS))
    num_samples = _length("num_samples", options.num_samples, max(usual, int(needed)), minimum=1)
    if num_samples < needed:
        raise ValueError(
            f"{num_chains} chain(s) of {num_samples:,} draws are too few for min_ess={min_ess:g}. "
            f"Leave num_samples out, or raise it to {needed:,}."
        )
    num_warmup = _length("num_warmup", options.num_warmup, _NUM_WARMUP, minimum=0)
    return Stage(num_warmup, num_samples, _length("thinning", options.thinning, 1, minimum=1))


Sizing = tuple[int, Moves, packing.Layout, bool]
"""The depth, the moves, the layout, and whether float64 is needed."""


def _moves(prior: Prior, size: int, depth: int, layout: packing.Layout) -> Moves:
    """Plain sweeps cannot cross the posterior of a large sample, whatever the prior.

    Groups that are not tallied do without HMC, whose test costs them as much as the move gains.
    """
    large = size > FEWEST_FOR_HMC and layout.allocation != "slice"
    if large and (layout.tallied or layout.num_groups == 1):
        return Moves.every(depth)
    return moves_for(prior, size, layout.allocation, large or None)


def _affordable_thinning(size: int, depth: int, layout: packing.Layout, moves: Moves) -> int:
    if layout.tallied:
        return _MAX_TALLIED_THINNING
    if layout.dim > 1:
        work = (size + 10 * heap.num_nodes(depth)) * (layout.dim**2 + 30) // 30
        # A cluster among many others may take thousands of sweeps to split or merge.
        return int(np.clip(2 * _WORK_BUDGET // work, 1, _MAX_JOINT_THINNING))
    if layout.own_columns:
        work = (size + 300) * (12 + layout.own_columns + heap.num_nodes(depth) // 4) // 4
        return int(np.clip(2 * _WORK_BUDGET // work, 1, _MAX_REGRESSED_THINNING))
    # In units of one exact observation. An imputed one costs about three.
    work = size * (3 if layout.copies else 1)
    work += heap.num_nodes(depth) * (50 + 4 * layout.num_groups + layout.spans // 3)
    # Large samples converge given time, and are worth more of it. `work` leaves out HMC.
    budget = _WORK_BUDGET * (2 if size <= FEWEST_FOR_HMC else 4 if moves.hmc_kernels else 8)
    return int(np.clip(budget // work, 1, _MAX_THINNING))


def _length(name: str, given: int | None, default: int, *, minimum: int) -> int:
    return checks.integer(name, default if given is None else given, minimum=minimum)


def _check_combination(layout: packing.Layout, depth: int, method: str) -> None:
    if layout.spans * heap.num_nodes(depth) > _MAX_TABLE:
        raise ValueError(
            f"y has about {layout.spans:,} distinct intervals, too many for a tree of depth "
            f"{depth}. Round their ends so that more are equal, or lower the prior's depth."
        )
    if layout.allocation == "slice" and layout.spans:
        raise ValueError(
            "allocation='slice' needs exact values, and cannot take Intervals, a resolution or "
            "very large weights. Use allocation='auto', or resolution=0."
        )
    if method == "svi" and layout.num_groups > 1:
        raise ValueError("method='svi' cannot fit groups. Use method='gibbs'.")
    if method == "svi" and layout.allocation != "auto":
        raise ValueError("method='svi' draws no allocations, so it takes no allocation=.")
