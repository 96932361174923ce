"""Choose the preparation of each column of a joint table, and its frame."""

from dataclasses import replace
from typing import Any

import numpy as np

from msm_jax._data import rounding
from msm_jax._data.dataset import Dataset
from msm_jax._data.options import Options
from msm_jax._data.preparing import choosing
from msm_jax._data.reading.columns import given_rounding, with_given
from msm_jax._data.reading.containers import LabelledArray
from msm_jax._multivariate.data import columns as joint_columns
from msm_jax._multivariate.data import degeneracy, levels, whitening
from msm_jax._multivariate.data.table import JointTable, Variable, codes_of, title
from msm_jax._multivariate.data.whitening import Frame

_NEGLIGIBLE_CELL = 0.03
"""In whitened units. Such rounding adds under 1% to the variance of a kernel a tenth as wide."""

_PINNED, _FINE_SPREAD = 1.5, 0.1
"""A column's sd over that given the others, and its spread's sd over its own. Spreading a pinned
column blurs that relation, so it is imputed in cells instead, if they are too fine for a comb."""


def by_column(
    variables: list[Variable],
    columns: dict[Any, LabelledArray],
    values: np.ndarray,
    options: list[Options],
    robust: bool,
) -> JointTable:
    """Return the rows with their columns' preparations, in a frame of those columns' own scales."""
    names, dim = list(columns), len(columns)
    scales = list(map(degeneracy.column_scaling, names, values.T))
    found = [_levels(*x, robust) for x in zip(variables, values.T, options, strict=True)]
    data = list(map(_as_dataset, values.T, variables, options))
    if free := [j for j in range(dim) if found[j] is None]:
        own, titles = [options[j] for j in free], [title(names[j]) for j in free]
        laws = joint_columns.with_laws([data[j] for j in free], own, titles, robust)
        chosen = {names[j]: columns[names[j]] for j in free}
        degeneracy.refuse(chosen, values[:, free], [scales[j] for j in free], laws, robust)
        for j, law in zip(free, laws, strict=True):
            data[j] = _with_cells(law, options[j], robust, dim)
    nominal = [x.categories is not None and x.column_type.kind != "ordered" for x in variables]
    for j, (variable, column) in enumerate(zip(variables, values.T, strict=True)):
        if (own_levels := found[j]) is None:
            thresholds, variable = joint_columns.thresholds(data[j]), _with_grid(variable, data[j])
        else:
            closed = variable.categories is not None or variable.column_type.kind == "bool"
            data[j], order = (
                levels.prepared(data[j], own_levels, closed),
                np.arange(len(own_levels)),
            )
            order = levels.order_among(values, found, nominal, j) if nominal[j] else order
            thresholds = levels.thresholds(column, own_levels, order)
        variables[j] = variable._replace(
            preparation=data[j].preparation, thresholds=thresholds, discrete=own_levels is not None
        )
    centres, spreads = np.array([x.preparation.scaling for x in data]).T
    width, start = np.stack([x.width for x in data], 1), Frame(centres, spreads, np.eye(dim))
    return JointTable(tuple(variables), True, values, width, np.zeros_like(values), start)


def whitened(table: JointTable, robust: bool) -> JointTable:
    """Return the table in a frame of its principal axes, with its ties spread or in cells."""
    return _with_ties_placed(replace(table, frame=_frame(table, robust)))


def _levels(
    variable: Variable, values: np.ndarray, options: Options, robust: bool
) -> np.ndarray | None:
    if variable.categories is not None:
        return codes_of(variable.categories)
    if variable.column_type.kind == "bool":
        return np.arange(2.0)
    return levels.of_numbers(values, options) if robust else None


def _with_grid(variable: Variable, data: Dataset) -> Variable:
    known, counts = data.distinct(data.informative)
    if not len(known):
        return variable
    step = data.resolution
    if not np.any(known % 1) and (step % 1 or not step):
        step = 1.0
    return variable._replace(grid=(float(known[counts.argmax()]), step))


def _as_dataset(values: np.ndarray, variable: Variable, options: Options) -> Dataset:
    known, zeros = ~np.isnan(values), np.zeros(len(values))
    lower, upper = (np.where(known, values, end) for end in (-np.inf, np.inf))
    data = Dataset(
        lower, upper, zeros, zeros, known * 1, zeros.astype(np.int32), unit=variable.unit
    )
    if variable.categories is not None or variable.column_type.kind == "bool":
        return data
    return with_given(data, options.bounds, options.resolution, title(variable.name))


def _with_cells(data: Dataset, options: Options, robust: bool, dim: int) -> Dataset:
    celled = choosing.with_cells(data, options, robust)
    unit, _, spread = celled.preparation.rounding
    if spread is None or not unit or _could_comb(data.lower[data.informative], dim):
        return celled
    assumed, width = given_rounding(unit, data.count > 0)
    return replace(data, width=width).prepared(rounding=assumed)


def _frame(table: JointTable, robust: bool) -> Frame:
    """Return the whitening of u. The masses' noise counts, but not how far off their codes lie."""
    u, codes = table.encoded_rows(), table.by_column(Variable.encode, table.values)
    at_mass = ~table.by_column(Variable.is_continuous, table.values) & ~table.discrete
    u = np.where(at_mass, u - codes + table.frame.centre, u)
    return whitening.estimate(u, table.frame, robust)


def _with_ties_placed(table: JointTable) -> JointTable:
    """Return the table with heaped columns spread, and without cells too fine to matter."""
    width, shift, variables = table.width.copy(), table.shift.copy(), list(table.variables)
    lengths = np.linalg.norm(table.frame.directions, axis=1)
    encoded = table.encoded_widths(table.values, width)
    for j, (variable, column) in enumerate(zip(table.variables, table.values.T, strict=True)):
        chosen, continuous = variable.preparation, variable.is_continuous(column)
        if chosen.rounding.spread is not None:
            # In the rows' own order, two columns that are tied together would move together.
            rows = np.random.default_rng(j).permutation(np.flatnonzero(continuous))
            placed, scale = chosen.spread(column[rows]), chosen.scaling.scale
            moves = variable.encode(placed) - variable.encode(column[rows])
            if not (lengths[j] * scale > _PINNED and moves.std() < _FINE_SPREAD * scale):
                encoded[:, j], shift[rows, j] = 0, placed - column[rows]
            assumed = chosen.rounding._replace(spread=None)
            variables[j] = variable._replace(preparation=replace(chosen, rounding=assumed))
        # A map may stretch a few cells near an edge, which alone are not worth imputing.
        matters = encoded[:, j] * lengths[j] > _NEGLIGIBLE_CELL
        width[:, j] *= continuous & (matters.sum() >= rounding.LEAST_COLLAPSING)
    table = replace(table, variables=tuple(variables), width=width, shift=shift)
    if (usual := np.median(table.encoded_widths(table.values, width), 0)).any():
        return replace(table, frame=whitening.widened(table.frame, usual))
    return table


def _could_comb(column: np.ndarray, dim: int) -> bool:
    # A tooth takes a kernel, which a tie can pay for only with as many rows as it has parameters.
    # Lesser ties that a fit does follow lie together in the other columns too, and so are real.
    return bool(np.unique(column, return_counts=True)[1].max() >= dim * (dim + 3) // 2)
