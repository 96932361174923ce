"""Check and prepare the table of `fit_joint`."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from msm_jax._data import rounding
from msm_jax._data.dataset import Dataset
from msm_jax._data.options import Options, is_auto
from msm_jax._data.preparing import choosing
from msm_jax._data.reading import categories, containers, frames, inputs, labels
from msm_jax._data.reading.columns import given_rounding, with_given
from msm_jax._data.reading.containers import LabelledArray
from msm_jax._multivariate.data import columns as joint_columns
from msm_jax._multivariate.data import degeneracy, levels, repeats, weighting, whitening
from msm_jax._multivariate.data.table import JointTable, Variable, codes_of, numbers, title
from msm_jax._multivariate.data.whitening import Frame
from msm_jax._multivariate.model.joint_prior import MAX_COLUMNS
from msm_jax._numerics import checks
from msm_jax._numerics.checks import listing

MAX_ROWS = 2**20

_NEGLIGIBLE_CELL = 0.03
"""In whitened units. Such rounding adds under 1% to the variance of a kernel a tenth as wide."""

_PINNED, _FINE_SPREAD = 1.5, 0.1
"""A column's sd over that given the others, and its spread's sd over its own. Spreading a pinned
column blurs that relation, so it is imputed in cells instead, if they are too fine for a comb."""

_BY_COLUMN = "bounds", "atoms", "transform", "resolution"


def read(table: Any, missing: str, options: Options, *, robust: bool) -> JointTable:
    """Return the checked table, with each column's preparation, the frame and the cells."""
    checks.one_of("missing", missing, ("error", "integrate"))
    columns, named, weights = _columns(table, options)
    names, titles = tuple(columns), list(map(title, columns))
    found = list(map(_categories, titles, columns.values()))
    given = np.stack(
        [_numbers(*x, missing) for x in zip(titles, columns.values(), found, strict=True)], 1
    )
    count = inputs.as_counts(weights.get("weights"), len(given))
    if not len(names) < count.sum() <= MAX_ROWS:
        raise ValueError(
            f"table has {count.sum():,} rows of {len(names)} columns. It needs more rows than "
            f"columns, and at most {MAX_ROWS:,}."
        )
    listed = np.repeat(np.arange(len(given)), count)
    each = zip(
        *(_by_column(name, getattr(options, name), names) for name in _BY_COLUMN), strict=True
    )
    own = [Options(**dict(zip(_BY_COLUMN, x, strict=True))) for x in each]
    variables = [
        Variable(
            name,
            x.unit,
            categories=labelled,
            column_type=frames.ColumnType.of(table, name, x, bool(labelled)),
        )
        for (name, x), labelled in zip(columns.items(), found, strict=True)
    ]
    result = _prepared(variables, columns, given[listed], own, robust)
    result = replace(
        result, named=named, library=frames.library_of(table), given=given if weights else None
    )
    if thinned := "sampling_weights" in weights:
        sampling_weights = inputs.as_sampling_weights(weights["sampling_weights"], len(given))
        result = weighting.pseudo_sample(result, sampling_weights[listed])
    result = _with_ties_placed(replace(result, frame=_frame(result, robust)))
    if thinned or (robust and is_auto(options.resolution)):
        return repeats.spread(result, always=thinned)
    return result


def _prepared(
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


def _columns(table: Any, options: Options) -> tuple[dict[Any, LabelledArray], bool, dict[str, Any]]:
    """Return the columns, whether they have names, and any weights in the same order of rows."""
    shape: Any = getattr(table, "shape", ())
    # A very wide table is refused before it is taken apart.
    _check_width(shape[1] if len(shape) == 2 else 2)
    columns = (found := containers.table("table", table)).columns
    _check_width(len(columns))
    for name, column in columns.items():
        try:
            labels.encode(name)
        except TypeError as error:
            raise TypeError(str(error).replace("groups holds", "A column's name is", 1)) from None
        if column.values.ndim != 1:
            raise ValueError(f"{title(name)} has shape {column.values.shape}, but must be 1-D.")
    if len(set(lengths := [len(column.values) for column in columns.values()])) > 1:
        raise ValueError(
            f"The columns differ in length: {dict(zip(columns, lengths, strict=True))}."
        )
    given = {name: getattr(options, name) for name in ("weights", "sampling_weights")}
    weights: dict[str, Any] = {
        name: inputs.labelled_column(name, x) for name, x in given.items() if x is not None
    }
    for name, column in weights.items():
        inputs.check_length(name, column.values.size, lengths[0], "table")
    aligned = containers.aligned({"table": found} | weights)
    return columns, found.named, {name: aligned[name] for name in weights}


def _check_width(count: int) -> None:
    if count < 2:
        raise ValueError(
            f"table has {count} column(s), but needs at least 2. For one, use msm.fit."
        )
    if count > MAX_COLUMNS:
        raise ValueError(
            f"table has {count:,} columns, past the limit of {MAX_COLUMNS}. Rows are observations: "
            "transpose it, select some columns, or fit its leading principal components."
        )


def _categories(label: str, column: LabelledArray) -> tuple[Any, ...] | None:
    found = categories.find(label, column)
    if found is not None and len(found) < 2:
        cause = f"is constant, at {found[0]!r}" if found else "has no values"
        raise ValueError(f"{label} {cause}, so it has no density. Drop it.")
    return tuple(sorted(found)) if found and all(isinstance(x, Real) for x in found) else found


def _numbers(
    label: str, column: LabelledArray, found: tuple[Any, ...] | None, missing: str
) -> np.ndarray:
    values = numbers(label, column, found, None)
    if missing == "error":
        remedy = "If they are missing at random, pass missing='integrate'."
        inputs.refuse_where(label, np.isnan(values), "missing", remedy)
    categories.refuse_huge(label, values)
    return values


def _by_column(option: str, given: Any, names: tuple[Any, ...]) -> list[Any]:
    """Return an option for each column, from a dict, a list, or one value for all."""
    if isinstance(given, Mapping):
        if unknown := [name for name in given if name not in names]:
            raise ValueError(
                f"{option} names {listing(unknown)}, but the table has {listing(names)}."
            )
        return [given.get(name, "auto") for name in names]
    if not (isinstance(given, list | tuple) or np.ndim(given)):
        return [given] * len(names)
    # One column's own bounds or atoms are a list too, but of numbers.
    numbers = all(x is None or (np.ndim(x) == 0 and not isinstance(x, str)) for x in given)
    if option in ("bounds", "atoms") and numbers:
        return [given] * len(names)
    if len(given) != len(names):
        raise ValueError(f"{option} has {len(given)} entries for {len(names)} columns.")
    return list(given)
