"""Check and prepare the table of `fit_joint`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from msm_jax._data import rounding, scaling
from msm_jax._data.dataset import Dataset
from msm_jax._data.options import Options, is_auto
from msm_jax._data.preparing import choosing
from msm_jax._data.reading import containers, inputs, labels
from msm_jax._data.reading.columns import given_rounding, with_given
from msm_jax._data.reading.containers import LabelledArray
from msm_jax._data.scaling import Scaling
from msm_jax._multivariate.data import columns as joint_columns
from msm_jax._multivariate.data import repeats, whitening
from msm_jax._multivariate.data.table import JointTable, Variable, title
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

_THIN = 0.01
"""Of the columns' own scales. A wider direction is never put down to the precision of floats."""

_CHECKED_DIGITS, _MOST_DIGITS = 1000, 12

_BY_COLUMN = "bounds", "atoms", "transform", "resolution"


def read(table: Any, missing: str, options: Options, *, robust: bool) -> JointTable:
    """Return the checked table, with each column's preparation, the frame and the cells."""
    checks.one_of("missing", missing, ("error", "integrate"))
    columns, named = _columns(table)
    names, units = tuple(columns), tuple(x.unit for x in columns.values())
    values = np.stack([_numbers(name, x, missing) for name, x in columns.items()], 1)
    if not len(names) < len(values) <= MAX_ROWS:
        raise ValueError(
            f"table has {len(values):,} rows of {len(names)} columns. It needs more rows than "
            f"columns, and at most {MAX_ROWS:,}."
        )
    scales = list(map(_scaling, names, values.T))
    each = zip(
        *(_by_column(name, getattr(options, name), names) for name in _BY_COLUMN), strict=True
    )
    own = [Options(**dict(zip(_BY_COLUMN, x, strict=True))) for x in each]
    titles = list(map(title, names))
    data = list(map(_as_dataset, values.T, units, own, titles))
    data = joint_columns.with_laws(data, own, titles, robust)
    _refuse_degenerate(columns, values, scales, data, robust)
    data = [_with_cells(*pair, robust, len(names)) for pair in zip(data, own, strict=True)]
    variables = tuple(
        Variable(name, x.unit, x.preparation, joint_columns.thresholds(x))
        for name, x in zip(names, data, strict=True)
    )
    centres, scales = np.array([x.preparation.scaling for x in data]).T
    width = np.stack([x.width for x in data], 1)
    start = Frame(centres, scales, np.eye(len(names)))
    found = JointTable(variables, named, values, width, np.zeros_like(values), start)
    found = _with_ties_placed(replace(found, frame=_frame(found, robust)))
    return repeats.spread(found) if robust and is_auto(options.resolution) else found


def _as_dataset(values: np.ndarray, unit: str, options: Options, name: str) -> Dataset:
    known, zeros = ~np.isnan(values), np.zeros(len(values))
    lower, upper = (np.where(known, values, end) for end in (-np.inf, np.inf))
    data = Dataset(lower, upper, zeros, zeros, known * 1, zeros.astype(np.int32), unit=unit)
    return with_given(data, options.bounds, options.resolution, name)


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
    at_mass = ~table.by_column(Variable.is_continuous, table.values)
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


def _columns(table: Any) -> tuple[dict[Any, LabelledArray], bool]:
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
    return columns, found.named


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


def _numbers(name: Any, column: LabelledArray, missing: str) -> np.ndarray:
    if column.categories is not None:
        raise TypeError(f"{title(name)} holds categories, which have no density. Drop it.")
    values = inputs.as_floats(title(name), column)
    if missing == "error":
        remedy = "If they are missing at random, pass missing='integrate'."
        inputs.refuse_where(title(name), np.isnan(values), "missing", remedy)
    remedy = "Remove them, or transform the column."
    inputs.refuse_where(title(name), np.abs(values) > 1e150, "infinite or huge", remedy)
    return values


def _refuse_degenerate(
    columns: dict[Any, LabelledArray],
    values: np.ndarray,
    scales: list[Scaling],
    data: list[Dataset],
    robust: bool,
) -> None:
    """Refuse a table that lies in a subspace, in all rows or nearly all."""
    names, (centres, spreads) = tuple(columns), np.array(scales).T
    start = Frame(centres, spreads, np.eye(len(names)))
    _refuse_copies(names, start.whiten(np.nan_to_num(values)), np.isnan(values))
    errors = np.array(list(map(_storage_error, columns.values(), values.T)))
    # Nearly all the rows may rightly lie at a point mass.
    trimmed = robust and not any(x.preparation.atoms for x in data)
    _refuse_dependence(names, whitening.estimate(values, start, trimmed), errors)


def _scaling(name: Any, values: np.ndarray) -> Scaling:
    known = values[~np.isnan(values)]
    if not len(known) or known.min() == known.max():
        found = f"is constant, at {known[0]:g}" if len(known) else "has no values"
        raise ValueError(f"{title(name)} {found}, so it has no density. Drop it.")
    return scaling.robust(known, np.ones(len(known), np.int64))


def _refuse_copies(names: tuple[Any, ...], standard: np.ndarray, missing: np.ndarray) -> None:
    """Refuse equal columns, which gaps would hide from `_refuse_dependence` for long."""
    for second in range(len(names)):
        for first in range(second):
            pair = standard[:, [first, second]][~(missing[:, first] | missing[:, second])]
            if len(pair) > 2 and np.ptp(pair, axis=0).all():
                a, b = ((pair - pair.mean(0)) / pair.std(0)).T
                if min(np.abs(a - b).max(), np.abs(a + b).max()) < whitening.THINNEST:
                    raise ValueError(
                        f"{title(names[second])} duplicates column {names[first]!r}, up to its "
                        "units, so the two have no joint density. Drop one."
                    )


def _storage_error(column: LabelledArray, values: np.ndarray) -> float:
    """Return the typical error of the column's floats or printed digits, even if widened since."""
    known, dtype = values[~np.isnan(values)], column.values.dtype
    with np.errstate(over="ignore"):
        single = np.all(known.astype(np.float32) == known) and np.any(known % 1)
    stored = dtype if jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 4 else np.float32
    binary = float(jnp.finfo(stored).eps) * float(np.abs(known).mean()) * bool(single)
    return max(binary, _printing_error(known[known != 0][:_CHECKED_DIGITS]))


def _printing_error(values: np.ndarray) -> float:
    """Return the sd of rounding to as many decimals, or significant digits, as the values have."""
    powers, errors = np.floor(np.log10(np.abs(values))), [0.0]
    for leading in (powers, np.full(len(values), powers.max())):
        steps = 10.0 ** (leading - np.arange(_MOST_DIGITS)[:, None])
        fits = (np.abs(values / steps - np.round(values / steps)) < 1e-3).all(1)
        errors.append(float(np.hypot.reduce(steps[fits.argmax()])) * fits.any())
    return max(errors) / np.sqrt(12 * len(values))


def _refuse_dependence(names: tuple[Any, ...], frame: Frame, errors: np.ndarray) -> None:
    # The thinnest axis must be wider than the (d,) `errors` of storage alone would make it.
    length = np.linalg.norm(frame.axes[:, -1])
    shares = frame.axes[:, -1] / length
    noise = min(2 * float(np.linalg.norm(shares * errors / frame.scales)), _THIN)
    if length < max(whitening.THINNEST, noise):
        least = max(1e-6, 10 * length)
        involved = [x for x, share in zip(names, shares, strict=True) if abs(share) > least]
        cause = f"a linear function of {listing(involved[:-1])}" if involved[:-1] else "constant"
        raise ValueError(
            f"{title(involved[-1])} is {cause} in all rows or nearly all, so the table has no "
            "density. Drop it."
        )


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
