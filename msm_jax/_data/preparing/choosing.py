"""Choose a column's preparation: its point masses, edges, map and scaling, and then its cells."""

from dataclasses import replace
from functools import partial

import numpy as np

from msm_jax._data import scaling, survey
from msm_jax._data.dataset import Dataset
from msm_jax._data.leaks import Edge, Leak
from msm_jax._data.options import Options, is_auto
from msm_jax._data.preparing import atoms, edges, evidence, heaping, spreading
from msm_jax._data.preparing.edges import End
from msm_jax._data.preparing.resolution import infer_resolution
from msm_jax._data.reading import circle, inputs
from msm_jax._data.rounding import Rounding
from msm_jax._data.scaling import Tally
from msm_jax._data.transform import WHOLE_LINE, Transform

MAX_DISTANCE = 1e12
"""In units of the scale. Its square, times a kernel's precision, must fit in float32."""

_REACH, _CURVED_REACH, _FAR_REACH = 0.75, 0.3, 10.0
"""In ranges of the data. Censored values and trends may lie far beyond those."""

_MARGIN, _WIDEST_MARGIN = 0.6, float(np.log(2))
"""Of the scale, and no more than doubles a value."""

_ERRORS_MARGIN = 4
"""In errors. The map is straight wherever a reading's true value may well lie."""

_NARROW_CELL = 0.05
"""Of the scale, for a heap that is no point mass, so that no kernel collapses onto it."""

_LOGISTIC_SD = 1.7


def prepare(data: Dataset, options: Options, *, robust: bool) -> Dataset:
    """Return the data with all of their `Preparation`. "auto" chooses nothing unless `robust`."""
    data = with_cells(with_law(data, options, robust), options, robust)
    if not data.is_plain:
        return data
    guessing = is_auto(options.bounds) and not data.preparation.period
    if guessing and data.preparation.rounding.spread is not None:
        data = _with_folds_as_edges(data)
    if data.worth is None or not data.exact[data.count > 0].all():
        return data
    rows = data.informative
    z = data.preparation.standardise(data.lower[rows])
    return data.prepared(tilt=survey.choose_tilt(z, data.count[rows], data.worth[rows]))


def with_law(
    data: Dataset, options: Options, robust: bool, name: str = "y", *, trending: bool = False
) -> Dataset:
    """Return the data with their atoms, edges, transform and scaling.

    A `trending` column may go on past where it stops.
    """
    recorded = data.distinct(data.exact & (data.count > 0))
    if is_auto(options.atoms):
        find = (
            partial(circle.places_among, data, atoms.find)
            if data.preparation.period
            else atoms.find
        )
        data = data.prepared(atoms=find(recorded) if robust and data.is_plain else ())
    elif options.atoms is not None:
        given = atoms.as_given(options.atoms, recorded, data.unit, data.preparation.bounds)
        data = data.prepared(atoms=given)
    if data.preparation.period:
        return circle.with_scaling(data, robust)
    tally = _tally(data, recorded)
    if is_auto(options.bounds) and robust and data.errors is None:
        data = _with_edges(data, tally, recorded, not trending and data.is_plain)
    if options.transform is None or (is_auto(options.transform) and not robust):
        return with_transform(data, Transform(), robust, name, tally)
    far = trending or np.isinf(data.upper - data.lower)[data.count > 0].any()
    reach, (low, high) = _FAR_REACH if far else _REACH, tally.values[[0, -1]]
    if is_auto(options.transform):
        # Errors are normal only in the data's own units.
        free = data.errors is None and data.informative.any()
        curve = _curve(data, tally) if free else Transform()
        if data.errors is not None:
            margin = _ERRORS_MARGIN * np.median(data.errors[data.count > 0])
            low, high = low - margin, high + margin
        if curve.kind != "linear":
            # Later values may be many times larger, so the curve goes on a little past these.
            u = curve.forward(tally.values)
            margin = min(_MARGIN * scaling.robust(u, tally.counts).scale, _WIDEST_MARGIN)
            reach = _FAR_REACH if far else _CURVED_REACH
            low, high = np.clip(curve.inverse(u[[0, -1]] + [-margin, margin]), -1e300, 1e300)
        return with_transform(
            data, evidence.with_tails(curve, low, high, reach), robust, name, tally
        )
    if not (isinstance(options.transform, str) and options.transform == "log"):
        raise ValueError(f"transform must be 'auto', 'log' or None, not {options.transform!r}.")
    remedy = "transform='log' needs positive values. Name zeros in atoms=, or leave it out."
    inputs.refuse_where(name, data.informative & (data.upper <= 0), "zero or negative", remedy)
    chosen = data.preparation
    if chosen.support[0] <= 0:
        data = data.prepared(bounds=(0.0, chosen.edges[1]), leaks=(Leak(), chosen.leaks[1]))
    tally = tally.select(tally.values > 0)
    curve = evidence.with_tails(Transform("log"), 0, high, reach)
    return with_transform(data, curve, robust, name, tally)


def _curve(data: Dataset, tally: Tally) -> Transform:
    rows = data.informative
    below, above = rows & np.isinf(data.lower), rows & np.isinf(data.upper)
    # Rows that are censored at one place do not lie there, so their pile says nothing of the shape.
    limits = np.isin(tally.values, np.append(data.upper[below], data.lower[above]))
    tally = Tally(
        tally.values,
        np.where(limits, np.minimum(tally.counts, np.median(tally.counts)), tally.counts).astype(
            int
        ),
    )
    return evidence.choose(tally, data.preparation.edges, (bool(below.any()), bool(above.any())))


def _tally(data: Dataset, recorded: Tally) -> Tally:
    """Return the values that place the mixture. The masses join them if they are too few."""
    if data.exact.all():
        tally = recorded.select(~np.isin(recorded.values, data.preparation.atoms))
    else:
        tally = scaling.distinct(*data.representatives())
    if len(tally.values) > 1:
        return tally
    return scaling.distinct(*data.prepared(atoms=()).representatives())


def _with_edges(data: Dataset, tally: Tally, recorded: Tally, sheer: bool) -> Dataset:
    rows, masses = data.informative, data.preparation.atoms
    ends = []
    for side, near, far in ((1, data.lower, data.upper), (-1, data.upper, data.lower)):
        end = End(side * (side * near[rows]).min(initial=side * tally.values[::side][0]))
        if masses and (side * far[rows] > side * (atom := masses[::side][0])).all():
            # An interval that is open past the outermost mass stops at it.
            closed = side * near[rows & np.isfinite(near)] >= side * atom
            ties = int(recorded.counts[recorded.values == atom].sum())
            end = End(end.extreme, atom, ties) if closed.all() else end
        ends.append(end)
    sheer &= bool(rows.any() and data.exact[rows].all())
    unit = data.resolution or infer_resolution(*tally)
    guessed = edges.guess(tally, unit, ends[0], ends[1], sheer)
    # Truncation may have set a bound already.
    sides = zip(data.preparation.edges, guessed, strict=True)
    places, leaks = zip(*(Edge(x) if np.isfinite(x) else edge for x, edge in sides), strict=True)
    return data if places == WHOLE_LINE else data.prepared(bounds=places, leaks=leaks)


def with_transform(
    data: Dataset, transform: Transform, robust: bool, name: str = "y", tally: Tally | None = None
) -> Dataset:
    """Return the data under this map, with the scaling that suits it."""
    values, counts = tally or _tally(data, data.distinct(data.exact & (data.count > 0)))
    u = transform.forward(transform.interior(values))
    scale = (scaling.robust if robust else scaling.by_moments)(u, counts)
    # Under a log, values may span any range, but a code for a missing one still stands alone.
    if np.abs(u[[0, -1]] - scale.centre).max() > 20 * scale.scale:
        _refuse_far(values, counts, name, robust)
    return data.prepared(transform=transform, scaling=scale)


def _refuse_far(values: np.ndarray, counts: np.ndarray, name: str, robust: bool) -> None:
    centre, scale = (scaling.robust if robust else scaling.by_moments)(values, counts)
    farthest = values[np.argmax(np.abs(values - centre))]
    if abs(farthest - centre) / MAX_DISTANCE > scale:
        raise ValueError(
            f"{name} holds {farthest:g}, over {MAX_DISTANCE:g} times its spread ({scale:g}) from "
            "its centre. Remove it if it is a code for a missing value, or pass transform='log'."
        )


def with_open_edges(data: Dataset, robust: bool) -> Dataset:
    """Return the data under a map that sends the edges to infinity, for kernels that have none."""
    chosen = data.preparation
    if chosen.standard_bounds() is None:
        return data
    values = _tally(data, data.distinct(data.exact & (data.count > 0))).values
    distances = np.abs(values - np.array(chosen.edges)[:, None])
    gaps = np.where(distances > 0, distances, np.inf).min(1)
    # That is the middle of the half cell that a value on an edge has, if they are rounded.
    low, high = np.where(np.isinf(gaps), 0, gaps / 4).tolist()
    softness = chosen.scaling.scale / _LOGISTIC_SD
    opened = replace(chosen.transform, edges=chosen.edges, softness=softness, insets=(low, high))
    return with_transform(data, opened, robust)


def without_guesses(data: Dataset, options: Options, robust: bool) -> Dataset:
    """Return the data with neither a guessed curve nor guessed edges. The tails stay tamed."""
    chosen, transform = data.preparation, data.preparation.transform
    if is_auto(options.transform):
        transform = Transform(ends=transform.ends, reach=transform.reach)
    bounds = None if chosen.support == WHOLE_LINE else chosen.support
    return with_transform(data.prepared(bounds=bounds, leaks=(Leak(),) * 2), transform, robust)


def with_cells(data: Dataset, options: Options, robust: bool) -> Dataset:
    """Return the data with the cell that each exact value stands for, as their ties show it."""
    exact, chosen = data.exact & (data.count > 0), data.preparation
    if not (is_auto(options.resolution) and robust):
        return data
    values, counts = data.distinct(exact & ~data.at_atom)
    if counts.max(initial=0) < 2:
        return data
    unit = infer_resolution(values, counts)
    inner = chosen.transform.interior(values)
    slopes, widths = np.exp(chosen.transform.log_slope(inner)), np.full(len(values), unit)
    assumed, heaps = Rounding(unit), heaping.find(values, counts, unit)
    if len(values) > 1 and heaps.widespread:
        outer = np.clip(1.5 * values[[0, -1]] - 0.5 * values[[1, -2]], *chosen.edges)
        ends = chosen.transform.forward(outer).tolist()
        mapped = Tally(chosen.transform.forward(inner), counts)
        bends = chosen.transform.bend(mapped.values)
        spread = spreading.choose(mapped, unit * slopes, bends, chosen.scaling, ends)
        widths = spread.widths / slopes
        middle = scaling.quantiles(widths, counts - (counts.max() > 1), np.array([0.5]))[0]
        words = (
            f"uneven: ties spread in cells of about {float(f'{middle:.2g}'):g}; "
            f"resolution={unit:g} takes the ties literally"
        )
        assumed = Rounding(unit, words, spread)
    else:
        narrow = _NARROW_CELL * chosen.scaling.scale / slopes
        widths = np.where(heaps.masses, np.maximum(narrow, unit), unit)
    width = np.where(exact, unit, 0.0)
    if np.any(widths != unit):
        rows = exact & ~data.at_atom
        width[rows] = widths[np.searchsorted(values, data.lower[rows])]
    return replace(data, width=width).prepared(rounding=assumed)


def _with_folds_as_edges(data: Dataset) -> Dataset:
    """Return the data with an edge at each end where the spread reflects a whole value or more.

    The copies stop sheer there, and kernels that were not truncated would spill past them.
    """
    chosen, tally = data.preparation, data.distinct(data.informative & data.exact)
    spread = chosen.rounding.spread
    if spread is None or not data.exact[data.informative].all():
        return data
    places = chosen.transform.inverse(np.array(spread.ends)).tolist()
    found = list(zip(chosen.edges, chosen.leaks, strict=True))
    for end, (side, count) in enumerate(zip((1, -1), spread.reflected(tally.counts), strict=True)):
        room = side * (places[end] - chosen.edges[end])
        if count >= 1 and chosen.support[end] == WHOLE_LINE[end] and room > 1e-9 * np.ptp(places):
            found[end] = edges.at_fold(tally, side, places[end], room)
    bounds, leaks = zip(*found, strict=True)
    return data if bounds == chosen.edges else data.prepared(bounds=bounds, leaks=leaks)
