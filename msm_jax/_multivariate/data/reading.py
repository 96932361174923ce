"""Check the table of `fit_joint`, and the options that go with it."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from msm_jax._data.options import Options, is_auto
from msm_jax._data.reading import categories, containers, frames, inputs, labels
from msm_jax._data.reading.containers import LabelledArray
from msm_jax._multivariate.data import preparing, repeats, weighting
from msm_jax._multivariate.data.table import JointTable, Variable, numbers, title
from msm_jax._multivariate.model.joint_prior import MAX_COLUMNS
from msm_jax._numerics import checks
from msm_jax._numerics.checks import listing

MAX_ROWS = 2**20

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
    result = preparing.by_column(variables, columns, given[listed], own, robust)
    result = replace(
        result, named=named, library=frames.library_of(table), given=given if weights else None
    )
    if thinned := "sampling_weights" in weights:
        sampling_weights = inputs.as_sampling_weights(weights["sampling_weights"], len(given))
        result = weighting.pseudo_sample(result, sampling_weights[listed])
    result = preparing.whitened(result, robust)
    if thinned or (robust and is_auto(options.resolution)):
        return repeats.spread(result, always=thinned)
    return result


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
