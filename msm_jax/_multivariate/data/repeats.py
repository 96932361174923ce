"""Spread whole rows that recur, as after a join or a resampling, or each would get a kernel."""

from dataclasses import replace

import numpy as np

from msm_jax._data.rounding import Rounding
from msm_jax._multivariate.data.table import JointTable, Variable

_FEWEST_TIES, _LEAST_SURPLUS = 8, 0.1
"""Rows that recur, and their copies' share of the table. Fewer may be real peaks."""

_OVER_CHANCE, _OF_FINEST = 8, 0.4
"""Equal rows must be this many times as common as the columns' own ties would make them, and
this share of the ties in the finest column."""

_NEIGHBOURS = 16
_WORDS = "uneven: repeated rows are spread; resolution= takes the ties literally"


def spread(table: JointTable, always: bool = False) -> JointTable:
    """Return the table with each recurring row moved among its neighbours, if many recur.

    The copies that sampling weights make are no ties of the data, and so are `always` moved.
    """
    free = table.by_column(Variable.is_continuous, table.values)
    rows = np.flatnonzero(free.sum(1) > 1 - always)
    values = np.nan_to_num(table.values[rows], nan=np.inf)
    _, firsts, which, counts = np.unique(values, True, True, True, 0)
    few = (counts > 1).sum() < _FEWEST_TIES or len(counts) > (1 - _LEAST_SURPLUS) * len(rows)
    if len(counts) in (1, len(rows)) or (
        not always and (few or _is_rounding(values, counts, table.frame.axes))
    ):
        return table
    from scipy.spatial import KDTree  # Few fits need it, and all would wait for it.

    u = table.by_column(Variable.encode, table.values)
    z = table.frame.guess(u)[0][rows[firsts]]
    size = min(_NEIGHBOURS + len(table.names), len(counts))
    nearest = KDTree(z).query(z, size, eps=0.5)[1]
    moved = rows[tied := counts[which] > 1]
    generator, near = np.random.default_rng(0), rows[firsts][nearest[which[tied]]]
    # One Langevin step with the neighbours' covariance, which keeps the law to the second order.
    noise = generator.normal(size=near.shape)
    weights = (noise - noise.mean(1, keepdims=True)) / np.sqrt(size) + 0.5 / size
    shift, variables = table.shift.copy(), []
    for j, variable in enumerate(table.variables):
        steps = (weights * np.where(free[near, j], u[near, j] - u[moved, j, None], 0)).sum(1)
        placed = variable.decode(u[moved, j] + steps, variable.state(table.values[moved, j]))
        shift[moved, j] = np.where(free[moved, j], placed - table.values[moved, j], 0)
        assumed = variable.preparation.rounding
        assumed = assumed if always or variable.discrete else Rounding(assumed.unit, _WORDS)
        variables.append(
            variable._replace(preparation=replace(variable.preparation, rounding=assumed))
        )
    return replace(table, variables=tuple(variables), shift=shift)


def _is_rounding(values: np.ndarray, counts: np.ndarray, axes: np.ndarray) -> bool:
    """Return whether rows coincide about as often as the ties and correlations of columns imply."""
    by_column = [_share_of_pairs(np.unique(x, return_counts=True)[1]) for x in values.T]
    volume = abs(np.linalg.det(axes / np.linalg.norm(axes, axis=1, keepdims=True)))
    least = max(_OVER_CHANCE * np.prod(by_column) / volume, _OF_FINEST * min(by_column))
    return bool(_share_of_pairs(counts) < least)


def _share_of_pairs(counts: np.ndarray) -> float:
    return float(counts @ (counts - 1.0) / (counts.sum() * (counts.sum() - 1.0)))
