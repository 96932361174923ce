"""A checked table of several variables, and the points at which its density is wanted."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from msm_jax._data import scaling
from msm_jax._data.dataset import Dataset
from msm_jax._data.preparation import SHOWN, Preparation
from msm_jax._data.reading import categories as categorical
from msm_jax._data.reading import containers, inputs, labels
from msm_jax._data.reading.frames import ColumnType
from msm_jax._data.scaling import Scaling
from msm_jax._multivariate.data import columns as territories
from msm_jax._multivariate.data.levels import TOP
from msm_jax._multivariate.data.whitening import Frame
from msm_jax._numerics.checks import listing

_FARTHEST = 8
"""Reaches of the map past the data. The widest kernels have faded out by there."""


class Variable(NamedTuple):
    """One column, without its values. The mixture is for u, the value under its transform."""

    name: Any
    """Its position, if the table had no names."""
    unit: str = ""
    preparation: Preparation = Preparation()
    thresholds: tuple[float, ...] = ()
    """The upper end of each point mass's territory, in u. The rest lies above the last."""
    discrete: bool = False
    """Whether the masses are all its values, and their territories the cells of `levels`."""
    categories: tuple[Any, ...] | None = None
    """What each of those stands for."""
    column_type: ColumnType = ColumnType()
    grid: tuple[float, float] = 0.0, 0.0
    """A recorded value and the step between them, if there is one."""

    @property
    def cells(self) -> np.ndarray:
        """The (2, masses + 1) ends of the territories, and of the rest's."""
        upper = np.append(self.thresholds, np.inf)
        order = np.argsort(upper)
        lower = np.append(-np.inf, upper[order])[np.argsort(order)]
        return np.array([lower, np.where(upper == TOP, np.inf, upper)])

    def read(self, given: Any, label: str) -> np.ndarray:
        """Return a user's values or categories as floats."""
        column = containers.array(label, given)
        return numbers(label, column, self.categories, self.unit)

    def on_grid(self, y: np.ndarray) -> np.ndarray:
        """Return y on the grid of the recorded values, and within any edge that it was within."""
        (origin, step), (low, high) = self.grid, self.preparation.edges
        if not step:
            return y
        near = np.round(origin + step * np.round((y - origin) / step), 6 - int(np.log10(step)))
        near += step * (1.0 * ((near < low) & (y >= low)) - ((near > high) & (y <= high)))
        return np.where(self.state(y) < len(self.thresholds), y, near + 0.0)

    def as_given(self, y: np.ndarray) -> np.ndarray:
        """Return recorded values as the labels, booleans or integers that the column held."""
        if self.categories is not None:
            return np.fromiter(self.categories, object)[self.state(y)]
        return y.astype({"bool": bool, "int": np.int64}.get(self.column_type.kind, float))

    def state(self, y: np.ndarray) -> np.ndarray:
        """Return the number of the mass at each value, or the number of masses for the rest."""
        atoms = np.array([*self.preparation.atoms, np.inf])
        at = np.minimum(np.searchsorted(atoms, y), len(atoms) - 1)
        return np.where(atoms[at] == y, at, len(atoms) - 1)

    def encode(self, y: np.ndarray) -> np.ndarray:
        """Return u, which for a mass is the middle of its territory."""
        chosen, state = self.preparation, self.state(y)
        u = chosen.transform.forward(chosen.transform.interior(np.clip(y, *chosen.edges)))
        codes = np.append(territories.codes(self.thresholds, chosen.scaling.scale), 0)
        codes = ndtri(ndtr(self.cells).mean(0)) if self.discrete else codes
        return np.where(state < len(self.thresholds), codes[state], u)

    def decode(self, u: np.ndarray, state: np.ndarray | None = None) -> np.ndarray:
        """Return y, for values in these states, or else in the territories that hold them."""
        chosen = self.preparation
        if state is None:
            order = np.argsort(upper := np.append(self.thresholds, np.inf))
            state = order[np.searchsorted(upper[order][:-1], u)]
        y = np.clip(chosen.transform.inverse(u), *chosen.edges)
        return np.where(state < len(self.thresholds), np.append(chosen.atoms, 0)[state], y)

    def log_slope(self, y: np.ndarray) -> np.ndarray:
        """Return log du / dy, or 0 where there is no density: at a mass, a gap or past a bound."""
        chosen = self.preparation
        logs = chosen.transform.log_slope(chosen.transform.interior(y))
        return np.where(self.is_continuous(y), logs, 0)

    def is_continuous(self, y: np.ndarray) -> np.ndarray:
        """Return the flags of values that the mixture accounts for, and no mass or leak."""
        if self.discrete:
            return np.zeros(np.shape(y), bool)
        chosen = self.preparation
        (low, high), (first, last) = chosen.edges, chosen.transform.ends
        reach = _FARTHEST * chosen.transform.reach
        low, high = max(low, first - reach), min(high, last + reach)
        return (self.state(y) == len(self.thresholds)) & (y >= low) & (y <= high) & np.isfinite(y)


@dataclass(frozen=True, eq=False)
class JointTable:
    """The arrays are (n, d), in the table's own units. The `frame` whitens their codes, u."""

    variables: tuple[Variable, ...]
    named: bool
    values: np.ndarray
    """NaN where missing."""
    width: np.ndarray
    """Of each value's rounding cell; 0 if it is taken as exact."""
    shift: np.ndarray
    """From each value to the middle of that cell, or to where a heaped one was spread."""
    frame: Frame
    library: str = ""
    """That of the frame in which it came."""
    given: np.ndarray | None = None
    """The user's own rows, if weights have repeated or thinned them."""

    @classmethod
    def without_rows(cls, frame: Frame) -> "JointTable":
        none = np.zeros((0, len(frame.centre)))
        return cls(tuple(map(Variable, range(len(frame.centre)))), False, none, none, none, frame)

    def emptied(self) -> "JointTable":
        """Return the same columns, with no rows."""
        return replace(self.at(slice(0)), given=None)

    def at(self, rows: Any) -> "JointTable":
        return replace(
            self, values=self.values[rows], width=self.width[rows], shift=self.shift[rows]
        )

    @property
    def discrete(self) -> np.ndarray:
        """The (d,) flags of the columns of levels."""
        return np.array([x.discrete for x in self.variables])

    @property
    def names(self) -> tuple[Any, ...]:
        return tuple(x.name for x in self.variables)

    @property
    def units(self) -> tuple[str, ...]:
        return tuple(x.unit for x in self.variables)

    @property
    def middles(self) -> np.ndarray:
        return self.values + self.shift

    def by_column(self, method: Any, rows: np.ndarray) -> np.ndarray:
        """Return a method of `Variable` on each column of (..., d) rows."""
        return np.stack([method(x, rows[..., j]) for j, x in enumerate(self.variables)], -1)

    def encoded_widths(self, x: np.ndarray, width: np.ndarray) -> np.ndarray:
        """Return the lengths in u of the cells of (m, d) values. A mass has none."""
        slopes = np.exp(self.by_column(Variable.log_slope, x))
        return width * slopes * self.by_column(Variable.is_continuous, x)

    def encoded_rows(self) -> np.ndarray:
        """Return u for the fitted rows, with fixed noise about the codes of any masses."""
        u = self.by_column(Variable.encode, self.middles)
        for j, variable in enumerate(self.variables):
            at = variable.state(self.values[:, j]) < len(variable.thresholds)
            generator = np.random.default_rng([j, 1])
            if variable.discrete:
                cells = variable.cells[:, variable.state(self.values[at, j])]
                u[at, j] = ndtri(generator.uniform(*ndtr(cells)))
            else:
                sd = territories.NOISE * variable.preparation.scaling.scale
                u[at, j] += sd * generator.normal(size=at.sum())
        return u

    def as_recorded(self, column: int, y: np.ndarray) -> np.ndarray:
        """Return draws of a column on its grid or, if it is heaped, on its heaps."""
        variable, values = self.variables[column], self.values[:, column]
        rows, on_grid = variable.is_continuous(values), variable.on_grid(y)
        if not rows.any():
            return on_grid
        if not variable.preparation.rounding.uneven:
            # A few recorded values may lie off the grid, as the label of an open class does.
            known = np.unique(values[rows])
            nearest = known[scaling.nearest(known, on_grid)]
            near = variable.is_continuous(y) & (np.abs(nearest - on_grid) < variable.grid[1] / 2)
            return np.where(near, nearest, on_grid)
        # A draw takes the recorded value that has its rank among the values as they were fitted.
        within = np.random.default_rng(0).uniform(-0.5, 0.5, rows.sum())
        fitted = np.sort(self.middles[rows, column] + self.width[rows, column] * within)
        recorded = np.sort(values[rows])[scaling.nearest(fitted, y)]
        inside = variable.is_continuous(y) & (y > fitted[0]) & (y < fitted[-1])
        return np.where(inside, recorded, on_grid)

    def latent_cells(self, x: np.ndarray) -> np.ndarray:
        """Return (2, m, d) ends between which u lies at (m, d) values, on the frame's scales.

        They are equal at a continuous value, and infinite at a gap or at a mass that is no level.
        """
        ends = np.empty((2, *x.shape))
        for j, (variable, y) in enumerate(zip(self.variables, x.T, strict=True)):
            state = variable.state(y)
            known = (
                state < len(variable.thresholds) if variable.discrete else variable.is_continuous(y)
            )
            own = variable.cells[:, state] if variable.discrete else variable.encode(y)
            ends[..., j] = np.where(known, own, [[-np.inf], [np.inf]])
        return (ends - self.frame.centre) / self.frame.scales

    def position(self, column: Any) -> int:
        """Find a column by its name or, failing that, its number."""
        name, dim = labels.plain(column), len(self.names)
        if not isinstance(name, list | np.ndarray) and name in self.names:
            return self.names.index(name)
        numbered = any(type(x) is int for x in self.names)
        if type(name) is int and -dim <= name < (0 if numbered else dim):
            return name % dim
        raise ValueError(f"There is no column {column!r}; the fit has {listing(self.names)}.")

    def select(self, columns: list[int], frame: Frame) -> "JointTable":
        values, width, shift = (x[:, columns] for x in (self.values, self.width, self.shift))
        variables = tuple(self.variables[j] for j in columns)
        given = None if self.given is None else self.given[:, columns]
        return JointTable(variables, self.named, values, width, shift, frame, self.library, given)

    def column(self, position: int, scale: Scaling) -> Dataset:
        """Return one variable's data. A row that misses it stays, with a count of 0."""
        variable, values = self.variables[position], self.values[:, position]
        missing = np.isnan(values)
        return Dataset(
            np.where(missing, -np.inf, values),
            np.where(missing, np.inf, values),
            self.width[:, position],
            self.shift[:, position],
            (~missing).astype(np.int64),
            np.zeros(len(values), np.int32),
            replace(variable.preparation, scaling=scale),
            name=str(variable.name) if self.named else "",
            unit=variable.unit,
        )

    def facts(self) -> dict[str, str]:
        """Return the lines that a fit's repr gives to its data."""
        facts = {"columns": f"{len(self.names)}: {listing(self.names, str, SHOWN)}"}
        if len(self.values):
            gaps = int(np.isnan(self.values).sum())
            facts["data"] = f"{len(self.values):,} rows" + f", {gaps:,} missing values" * bool(gaps)
        if self.given is not None:
            facts["data"] = f"{len(self.given):,} weighted rows, worth {facts['data']}"
        if discrete := [x for x in self.variables if x.discrete]:
            facts["discrete"] = listing(
                [f"{x.name} ({len(x.thresholds)})" for x in discrete], str, SHOWN
            )
        lines = [(x.name, x.preparation.in_a_line()) for x in self.variables if not x.discrete]
        if prepared := [f"{name} ({line})" for name, line in lines if line]:
            facts["prepared"] = listing(prepared, str, SHOWN)
        assumed = [(x.name, x.preparation.rounding) for x in self.variables]
        celled = (assumed[j] for j in np.flatnonzero(self.width.any(0)))
        if cells := [f"{name} {x}" for name, x in celled if x.unit and not x.uneven]:
            facts["rounding"] = listing(cells, str, SHOWN)
        if uneven := [name for name, x in assumed if x.uneven]:
            facts["uneven"] = (
                f"rounding in {listing(uneven, str, SHOWN)}; resolution= takes ties literally"
            )
        return facts

    def match(self, points: Any) -> np.ndarray:
        """Read (..., d) floats, by name if both sides have names, or else by position."""
        by_name, dim = self.named or isinstance(points, Mapping), len(self.names)
        listed = not containers.is_table(points) and containers.index_of(points, -1) is None
        labelled = listed and containers.array("points", points).values.dtype.kind in "OUS"
        if not listed or (labelled and self.discrete.any()):
            table = containers.table("points", points, dim)
            columns = containers.by_name(table, self.names, by_name, "points")
            # Spare columns are kept, to be refused below.
            variables = *self.variables, *map(Variable, [None] * (len(columns) - dim))
            parts = (x.read(own, title(x.name)) for x, own in zip(variables, columns, strict=False))
            values = np.stack(np.broadcast_arrays(*parts), -1)
        elif (whole := containers.array("points", points)).unit:
            each = [inputs.as_floats("points", whole, unit) for unit in self.units]
            values = np.choose(np.arange(whole.values.shape[-1]), each, mode="clip")
        else:
            values = categorical.as_floats("points", whole, None, None)
        if values.shape[-1:] != (len(self.names),):
            raise ValueError(
                f"points has shape {values.shape}, but its last axis must hold the fit's "
                f"{len(self.names)} columns: {listing(self.names)}."
            )
        return values


def codes_of(categories: tuple[Any, ...]) -> np.ndarray:
    """Return the number that stands for each category: itself if all are numbers, or its place."""
    numeric = all(isinstance(x, Real) for x in categories)
    return np.array(categories if numeric else range(len(categories)), float)


def numbers(
    label: str,
    column: containers.LabelledArray,
    categories: tuple[Any, ...] | None,
    unit: str | None,
) -> np.ndarray:
    """Return a column as floats, with each category as its code and each gap as NaN."""
    values = categorical.as_floats(label, column, categories, unit)
    if categories is None:
        return values
    return codes_of(categories)[np.nan_to_num(values).astype(int)] + 0 * values


def title(name: Any) -> str:
    return f"Column {name!r}"
