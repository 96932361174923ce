"""Turn the options of `fit` and `fit_many` into a plan, refusing what cannot be done."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from msm_jax._data import design, packing
from msm_jax._data.joint import packing as joint_packing
from msm_jax._data.joint.table import JointTable
from msm_jax._data.options import Options
from msm_jax._data.rows import Prepared
from msm_jax._inference.chains import Stage
from msm_jax._model.priors import Prior
from msm_jax._numerics import checks, heap
from msm_jax._posterior.record import MAX_STORED_NUMBERS
from msm_jax.gibbs._observations import SMALL_CAPACITY
from msm_jax.gibbs._sweep import FEWEST_FOR_HMC, Moves, moves_for

_NUM_WARMUP = 500
_NUM_SAMPLES = 1000
_MAX_THINNING, _MAX_TALLIED_THINNING, _MAX_JOINT_THINNING = 32, 8, 64
_WORK_BUDGET = 200_000
"""Thinning x the rough cost of a sweep, in observations: about a minute of one core."""

_FEW_VALUES = 1000
_FEW_COLUMNS = 8
"""With more, a fit keeps fewer nodes and fewer draws, as each holds a matrix."""

_DEEPEST_DEFAULT = 8
_MAX_TABLE = 2**28


@dataclass(frozen=True)
class Plan:
    """What all the fits of one call share, and with it one compiled program."""

    key: Array
    num_chains: int
    stage: Stage
    automatic: bool
    """Whether chains that disagree run on, doubling their thinning up to `max_thinning`."""
    max_thinning: int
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
    def r_hat_goal(self) -> float:
        """At which an automatic run stops. It is higher where sweeps cost several times as much."""
        return 1.025 if self.layout.own_columns or self.layout.dim > 1 else 1.017

    @property
    def stored_numbers(self) -> int:
        """How many numbers one fit keeps."""
        layout = self.layout
        per_node = layout.num_groups + layout.dim + layout.dim**2 + 2 * layout.own_columns
        return self.num_chains * self.stage.num_samples * per_node * heap.num_nodes(self.depth)


def default_depth(size: int, peaks: int) -> int:
    """Peaks crowd into few cells, so p of them get p^2 leaves.

    By size, it changes only where the compiled program does.
    """
    by_size = 4 + sum(size > limit for limit in (packing.SMALL_SAMPLE, SMALL_CAPACITY))
    return max(by_size, min(max(peaks**2 - 1, 0).bit_length(), _DEEPEST_DEFAULT))


def make(datasets: list[Prepared], prior: Prior, options: Options) -> Plan:
    """Where the data sets differ in size, the largest decides."""
    checks.one_of("method", options.method, ("gibbs", "svi"))
    size = max(int(each.rows.counts.sum()) for each in datasets)
    sized = _plain if datasets[0].data.covariates is None else _regressed
    return _planned(size, sized(datasets, size, prior, options.allocation), options)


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

    automatic = all(x is None for x in (options.num_warmup, options.num_samples, options.thinning))
    affordable = _affordable_thinning(size, depth, layout, moves) if automatic else 1
    stage = Stage(
        _length("num_warmup", options.num_warmup, _NUM_WARMUP, minimum=0),
        _length(
            "num_samples",
            options.num_samples,
            _NUM_SAMPLES // (1 + (layout.dim > _FEW_COLUMNS)),
            minimum=1,
        ),
        _length("thinning", options.thinning, min(2, affordable), minimum=1),
    )
    num_chains = checks.integer("num_chains", options.num_chains, minimum=1)
    key, chosen = checks.as_key(options.seed), moves if gibbs else None
    automatic &= gibbs
    plan = Plan(key, num_chains, stage, automatic, affordable, depth, layout, chosen, needs_float64)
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


Sizing = tuple[int, Moves, packing.Layout, bool]
"""The depth, the moves, the layout, and whether float64 is needed."""


def _plain(datasets: list[Prepared], size: int, prior: Prior, allocation: str) -> Sizing:
    depth = prior.depth or default_depth(size, max(each.peaks for each in datasets))
    all_rows, num_groups = [each.rows for each in datasets], datasets[0].data.num_groups
    layout = packing.layout_of(all_rows, num_groups, allocation)
    return depth, _moves(prior, size, allocation), layout, layout.tallied


def _moves(prior: Prior, size: int, allocation: str) -> Moves:
    """Plain sweeps cannot cross the posterior of a large sample, whatever the prior."""
    usual = moves_for(prior, size, allocation)
    return Moves.every() if size > FEWEST_FOR_HMC and allocation != "slice" else usual


def _regressed(datasets: list[Prepared], size: int, prior: Prior, allocation: str) -> Sizing:
    """Every row meets every node in a sweep, so the tree is only as deep as its peaks need."""
    depth = prior.depth or min(default_depth(0, max(each.peaks for each in datasets)), 6)
    widths = (each.data.covariates.widths[1] for each in datasets if each.data.covariates)
    layout = packing.Layout(size, 0, 0, False, 1, allocation, max(widths))
    return depth, Moves(True, False), layout, any(map(design.needs_float64, datasets))


def _affordable_thinning(size: int, depth: int, layout: packing.Layout, moves: Moves) -> int:
    if layout.tallied:
        return _MAX_TALLIED_THINNING
    if layout.dim > 1:
        work = (size + 10 * heap.num_nodes(depth)) * (layout.dim**2 + 30) // 30
        # A cluster among many others may take thousands of sweeps to split or merge.
        return int(np.clip(2 * _WORK_BUDGET // work, 1, _MAX_JOINT_THINNING))
    if layout.own_columns:
        work = (size + 300) * (12 + layout.own_columns + heap.num_nodes(depth) // 4) // 4
        return int(np.clip(2 * _WORK_BUDGET // work, 1, _MAX_THINNING))
    # In units of one exact observation. An imputed one costs about three.
    work = size * (3 if layout.copies else 1)
    work += heap.num_nodes(depth) * (50 + 4 * layout.num_groups + layout.spans // 3)
    # Large samples converge given time, and are worth more of it.
    budget = _WORK_BUDGET * (4 if moves.hmc_kernels else 1)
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
