"""Check the rows of one data set, and apply the bounds and the cells that came with them."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from msm_jax._data import survey
from msm_jax._data.dataset import Dataset
from msm_jax._data.options import Options, is_auto
from msm_jax._data.reading import circle, containers, inputs, windows
from msm_jax._data.reading.inputs import Intervals
from msm_jax._data.rounding import Rounding
from msm_jax._numerics.checks import listing

MAX_ROWS = 100_000_000


def read(y: Any, options: Options) -> Dataset:
    """Return the checked rows of a call of `fit`, in the user's units and order."""
    return of_columns(y, containers.aligned(columns_of(y, options)), options)


def columns_of(y: Any, options: Options) -> dict[str, Any]:
    """Return the arguments that were given with an entry for each row."""
    columns: dict[str, Any] = {"y": inputs.response(y)}
    if options.groups is not None:
        columns["groups"] = inputs.group_column(options.groups)
    for name in ("weights", "sampling_weights", "resolution"):
        if (given := getattr(options, name)) is not None and not np.isscalar(given):
            columns[name] = inputs.labelled_column(name, given)
    for name, given in _in_units_of_y(options).items():
        if given is not None and not inputs.is_number(given):
            columns[name] = inputs.labelled_column(name, given)
    return columns


def _in_units_of_y(options: Options) -> dict[str, Any]:
    ends = (None, None) if options.truncation is None else windows.as_pair(options.truncation)
    return dict(zip(windows.ENDS, ends, strict=True)) | {"errors": options.errors}


def of_columns(y: Any, columns: dict[str, Any], options: Options) -> Dataset:
    """Return the checked rows of aligned columns, with any bounds and cells that were given."""
    name, unit = columns["y"].name, columns["y"].unit
    if isinstance(y, Intervals):
        lower, upper = y.lower.copy(), y.upper.copy()
    else:
        lower = upper = inputs.as_column("y", columns["y"])
    if len(lower) > MAX_ROWS:
        raise ValueError(
            f"y has {len(lower):,} rows, past the limit of {MAX_ROWS:,}. Bin it, and pass "
            "msm.Intervals with weights=."
        )
    count = inputs.as_counts(columns.get("weights", options.weights), len(lower))
    group, labels = inputs.as_groups(columns.get("groups"), len(lower))
    zeros, name = np.zeros(len(lower)), "" if name is None or type(name) is int else str(name)
    data = Dataset(lower, upper, zeros, zeros, count, group, labels=labels, name=name, unit=unit)
    if options.sampling_weights is not None:
        given = columns.get("sampling_weights", options.sampling_weights)
        weights = inputs.as_sampling_weights(given, len(lower))
        data = replace(data, sampling_weights=weights, worth=survey.worth(group, count, weights))
    by_row = {name: columns.get(name, x) for name, x in _in_units_of_y(options).items()}
    if options.errors is not None:
        data = replace(data, errors=_as_errors(by_row["errors"], data))
    bounds = options.bounds
    if options.period is not None:
        data, bounds = circle.wrapped(data, options), None
    data = with_given(data, bounds, columns.get("resolution", options.resolution))
    if options.truncation is not None:
        data = windows.within(data, [by_row[name] for name in windows.ENDS])
    _check_combination(data, options)
    _check_spread(*data.representatives())
    if data.weight.sum() < 1.5:
        raise ValueError(
            "y needs at least two values, but one row holds nearly all the sampling_weights. "
            "Trim the weights, or pass more data."
        )
    return data


def with_given(data: Dataset, bounds: Any, resolution: Any, name: str = "y") -> Dataset:
    """Return the data within the user's `bounds`, and in the cells of their `resolution`."""
    if (limits := inputs.as_bounds(bounds, data.unit)) is not None and data.errors is not None:
        data = data.prepared(bounds=limits)  # An error may carry a reading past them.
    elif limits is not None:
        lower, upper = data.lower, data.upper
        touching = (lower < upper) & ((upper == limits[0]) | (lower == limits[1]))
        outside = (upper < limits[0]) | (lower > limits[1]) | touching
        remedy = f"Widen bounds={limits}, or remove them."
        inputs.refuse_where(name, outside & (data.count > 0), "out-of-bounds", remedy)
        lower, upper = (np.where(outside, end, np.clip(end, *limits)) for end in (lower, upper))
        data = replace(data, lower=lower, upper=upper).prepared(bounds=limits)
    if is_auto(resolution):
        return data
    exact = data.exact & (data.count > 0)
    assumed, width = given_rounding(_in_unit(resolution, data.unit), exact)
    return replace(data, width=width).prepared(rounding=assumed)


def _check_combination(data: Dataset, options: Options) -> None:
    """Refuse the options that errors or truncation leave no room for."""
    noisy = data.errors is not None
    clashes = {
        "period=": options.period is not None and (noisy or options.truncation is not None),
        "truncation=": noisy and options.truncation is not None,
        "transform='log'": noisy and options.transform == "log",
        "both bounds= and Intervals": noisy and data.preparation.bounds and not data.exact.all(),
    }
    if not data.is_plain:
        given_atoms = not (options.atoms is None or is_auto(options.atoms))
        clashes |= {
            "atoms=": given_atoms and np.size(options.atoms),
            "covariates=": options.covariates is not None,
            "method='svi'": options.method == "svi",
            "allocation=": options.allocation != "auto",
        }
    for other, clash in clashes.items():
        if clash:
            own = "errors=" if noisy else "truncation= by row"
            raise ValueError(f"{own} does not combine with {other}. Leave one of them out.")


def _as_errors(given: Any, data: Dataset) -> np.ndarray:
    errors = inputs.for_each_row("errors", given, len(data.count), data.unit)
    inputs.refuse_where("errors", errors < 0, "negative", "Give each reading's sd, or 0 for none.")
    return errors


def _check_spread(values: np.ndarray, counts: np.ndarray) -> None:
    if len(values) and max(-values.min(), values.max()) > 1e300:
        raise ValueError("y has values beyond 1e300, whose differences overflow. Rescale it.")
    if len(values) and values.min() < values.max():
        return
    found = "it has none"
    if total := counts.sum():
        found = f"all {total:,} values equal" if total > 1 else "the one value is"
        found += f" {values[0]:g}"
    raise ValueError(
        f"y needs at least two distinct values to set the scale of a density, but {found}. "
        "Pass more data."
    )


def _in_unit(resolution: Any, unit: str) -> Any:
    """Return a `resolution` argument in bare numbers of the data's unit."""
    if resolution is None or np.isscalar(resolution):
        return resolution
    return inputs.as_floats("resolution", resolution, unit)[()]


def given_rounding(resolution: Any, exact: np.ndarray) -> tuple[Rounding, np.ndarray]:
    """Return what a `resolution` argument says, and the width of each row's cell."""
    if np.ndim(resolution):
        width = inputs.as_column("resolution", resolution)
        inputs.check_length("resolution", len(width), len(exact))
        inputs.refuse_where("resolution", width < 0, "negative", "Give 0 for an exact value.")
        units = np.unique(width[exact]).tolist() or [0.0]
        uneven = f"as given: {listing(units, '{:g}'.format, 6)}" * (len(units) > 1)
        return Rounding(units[0], uneven=uneven), np.where(exact, width, 0.0)
    unit = 0.0 if resolution is None else resolution
    if not isinstance(unit, Real) or isinstance(unit, bool) or not 0 <= float(unit) < np.inf:
        raise ValueError(
            "resolution must be 'auto', the positive unit to which y was rounded, one such for "
            f"each row, or 0 for exact values, but got {resolution!r}."
        )
    return Rounding(float(unit)), np.where(exact, float(unit), 0.0)
