"""Choose the depth, the moves and the budget of fits of one column."""

import numpy as np

from msm_jax._data.options import Options
from msm_jax._data.packing import padding
from msm_jax._data.packing.rows import Packed
from msm_jax._inference.planning import WORK_BUDGET, Sizing
from msm_jax._inference.pooling import LONG_RUN
from msm_jax._model.priors import Prior
from msm_jax._numerics import binary_tree, checks
from msm_jax.gibbs import _moves
from msm_jax.gibbs._moves import Moves
from msm_jax.gibbs._observations import LARGE, MEDIUM, SMALL

_MAX_THINNING, _MAX_BINNED_THINNING, _MAX_GROUPED_THINNING = 48, 8, 14
_OVERLAPPING = 0.4
_BLURRING = 0.15
"""Standardised errors above this hide the detail that the default prior allows."""

_DEEPEST_DEFAULT = 8
_MAX_TABLE = 2**28


def of_column(packed: Packed, prior: Prior, options: Options) -> Sizing:
    """Return the sizing of one data set."""
    checks.one_of("method", options.method, ("gibbs", "svi"))
    size, num_groups = int(packed.rows.counts.sum()), packed.data.num_groups
    depth = prior.depth or default_depth(packed)
    by_span = not packed.data.preparation.family(prior.kernel).has_statistics
    layout = padding.layout_for(packed, options.allocation, by_span)
    moves = _choose_moves(prior, size, layout)
    _check_combination(layout, depth, options.method)
    thinning = _affordable_thinning(size, depth, layout, moves)
    small = layout.points <= SMALL and not layout.spans and options.method == "gibbs"
    sizing = Sizing(depth, moves, layout, layout.binned, thinning, num_groups + 2)
    short_run = LONG_RUN.for_rows(size) if num_groups > 1 else None
    return sizing._replace(batches_on_cpu=small, short_run=short_run)


def default_depth(packed: Packed) -> int:
    """Return p peaks p^2 leaves, since they crowd into few cells.

    More nodes than the data need only give the chains more equal arrangements to wander among.
    Groups that overlap make the same kernels serve for all, so their number adds nothing.
    """
    rows, num_groups = packed.rows, packed.data.num_groups
    size, small = int(rows.counts.sum()), SMALL
    if is_blurred(packed):
        return max(4, depth_for_peaks(packed.peaks))
    if groups_overlap(packed):
        size, small = size // num_groups, MEDIUM
    return max(4 + (size > small), depth_for_peaks(packed.peaks))


def is_blurred(packed: Packed) -> bool:
    """Return whether most readings have large errors."""
    if packed.errors is None:
        return False
    return bool(np.average(packed.errors > _BLURRING, weights=packed.rows.counts) > 0.75)


def groups_overlap(packed: Packed) -> bool:
    rows = packed.rows
    return bool(
        packed.data.num_groups > 1
        and rows.counts.any()
        and rows.share_between_groups() < _OVERLAPPING
    )


def depth_for_peaks(peaks: int) -> int:
    return min(max(peaks**2 - 1, 0).bit_length(), _DEEPEST_DEFAULT)


def _choose_moves(prior: Prior, size: int, layout: padding.Layout) -> Moves:
    """Return the moves. Plain sweeps cannot cross the posterior of a large sample, under any prior.

    Groups that are not binned do without HMC, whose test costs them as much as the move gains.
    """
    large = (size > LARGE or layout.binned) and layout.allocation != "slice"
    moves = _moves.choose(prior, size, layout.allocation, large or None)
    if large and layout.binned:
        return _moves.FOR_BINS
    return _moves.FOR_LARGE if large and layout.num_groups == 1 else moves


def _affordable_thinning(size: int, depth: int, layout: padding.Layout, moves: Moves) -> int:
    if layout.binned:
        # Groups change their shared kernels rarely, and need longer to agree.
        return _MAX_BINNED_THINNING if layout.num_groups == 1 else _MAX_GROUPED_THINNING
    # In units of one exact observation. An imputed one costs about three.
    work = size * (3 if layout.copies else 1)
    work += binary_tree.num_nodes(depth) * (50 + 4 * layout.num_groups + layout.spans // 3)
    # Large samples converge given time, and are worth more of it. `work` leaves out HMC.
    budget = WORK_BUDGET * (2 if size <= LARGE else 4 if moves.marginal_hmc else 8)
    return int(np.clip(budget // work, 1, _MAX_THINNING))


def _check_combination(layout: padding.Layout, depth: int, method: str) -> None:
    if layout.spans * binary_tree.num_nodes(depth) > _MAX_TABLE:
        raise ValueError(
            f"y has about {layout.spans:,} distinct intervals, too many for a tree of depth "
            f"{depth}. Round their ends so that more are equal, or lower the prior's depth."
        )
    if layout.allocation == "slice" and layout.spans:
        raise ValueError(
            "allocation='slice' needs exact values, and cannot take Intervals, a resolution or "
            "very large weights, nor a period or your own kernel. Use allocation='auto'."
        )
    if method == "svi" and layout.num_groups > 1:
        raise ValueError("method='svi' cannot fit groups. Use method='gibbs'.")
    if method == "svi" and layout.allocation != "auto":
        raise ValueError("method='svi' draws no allocations, so it takes no allocation=.")
