"""Choose the depth, the moves and the budget of fits of one column."""

from collections.abc import Iterable
from functools import partial, reduce

import jax
import numpy as np

from msm_jax._data import packing
from msm_jax._data.options import Options
from msm_jax._data.rows import Prepared
from msm_jax._inference.planning import WORK_BUDGET, Sizing
from msm_jax._model.priors import Prior
from msm_jax._numerics import binary_tree, checks
from msm_jax.gibbs._observations import SMALL_CAPACITY
from msm_jax.gibbs._sweep import FEWEST_FOR_HMC, Moves, moves_for

_MAX_THINNING, _MAX_BINNED_THINNING, _MAX_GROUPED_THINNING = 48, 8, 14
_OVERLAPPING = 0.4
_DEEPEST_DEFAULT = 8
_MAX_TABLE = 2**28


def of_columns(datasets: Iterable[Prepared], prior: Prior, options: Options) -> Sizing:
    """This sizes a call by the largest of its data sets. Each is looked at once, and not kept."""
    checks.one_of("method", options.method, ("gibbs", "svi"))
    needs = (
        (int(x.rows.counts.sum()), default_depth(x), x.data.num_groups, packing.Sizes.of(x.rows))
        for x in datasets
    )
    size, depth, num_groups, sizes = reduce(partial(jax.tree.map, max), needs)
    depth, layout = prior.depth or depth, packing.layout_of(sizes, num_groups, options.allocation)
    moves = _moves(prior, size, depth, layout)
    _check_combination(layout, depth, options.method)
    thinning = _affordable_thinning(size, depth, layout, moves)
    small = layout.points < SMALL_CAPACITY and not layout.spans and options.method == "gibbs"
    return Sizing(
        depth, moves, layout, layout.binned, thinning, num_groups + 2, batches_on_cpu=small
    )


def default_depth(prepared: Prepared) -> int:
    """This gives p peaks p^2 leaves, since they crowd into few cells.

    More nodes than the data need only give the chains more equal arrangements to wander among.
    Groups that overlap make the same kernels serve for all, so their number adds nothing.
    """
    rows, num_groups = prepared.rows, prepared.data.num_groups
    size, small = int(rows.counts.sum()), packing.SMALL_SAMPLE
    if num_groups > 1 and size and rows.share_between_groups() < _OVERLAPPING:
        size, small = size // num_groups, SMALL_CAPACITY
    return max(4 + (size > small), depth_for_peaks(prepared.peaks))


def depth_for_peaks(peaks: int) -> int:
    return min(max(peaks**2 - 1, 0).bit_length(), _DEEPEST_DEFAULT)


def _moves(prior: Prior, size: int, depth: int, layout: packing.Layout) -> Moves:
    """This chooses the moves. Plain sweeps cannot cross the posterior of a large sample.

    Groups that are not binned do without HMC, whose test costs them as much as the move gains.
    """
    large = size > FEWEST_FOR_HMC and layout.allocation != "slice"
    if large and (layout.binned or layout.num_groups == 1):
        return Moves.every(depth)
    return moves_for(prior, size, layout.allocation, large or None)


def _affordable_thinning(size: int, depth: int, layout: packing.Layout, moves: Moves) -> int:
    if layout.binned:
        # Groups change their shared kernels rarely, and need longer to agree.
        return _MAX_BINNED_THINNING if layout.num_groups == 1 else _MAX_GROUPED_THINNING
    # In units of one exact observation. An imputed one costs about three.
    work = size * (3 if layout.copies else 1)
    work += binary_tree.num_nodes(depth) * (50 + 4 * layout.num_groups + layout.spans // 3)
    # Large samples converge given time, and are worth more of it. `work` leaves out HMC.
    budget = WORK_BUDGET * (2 if size <= FEWEST_FOR_HMC else 4 if moves.hmc_kernels else 8)
    return int(np.clip(budget // work, 1, _MAX_THINNING))


def _check_combination(layout: packing.Layout, depth: int, method: str) -> None:
    if layout.spans * binary_tree.num_nodes(depth) > _MAX_TABLE:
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
