"""A checked table of several variables, and the points at which its density is wanted."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from msm_jax._data.dataset import Dataset
from msm_jax._data.preparation import SHOWN, Preparation
from msm_jax._data.reading import containers, inputs, labels
from msm_jax._data.scaling import Scaling
from msm_jax._multivariate.data import columns as territories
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
        return np.where(state < len(self.thresholds), codes[state], u)

    def decode(self, u: np.ndarray, state: np.ndarray | None = None) -> np.ndarray:
        """Return y, for values in these states, or else in the territories that hold them."""
        chosen = self.preparation
        state = np.searchsorted(self.thresholds, u) if state is None else state
        y = np.clip(chosen.transform.inverse(u), *chosen.edges)
        return np.where(state < len(self.thresholds), np.append(chosen.atoms, 0)[state], y)

    def log_slope(self, y: np.ndarray) -> np.ndarray:
        """Return log du / dy, or 0 where there is no density: at a mass, a gap or past a bound."""
        chosen = self.preparation
        logs = chosen.transform.log_slope(chosen.transform.interior(y))
        return np.where(self.is_continuous(y), logs, 0)

    def is_continuous(self, y: np.ndarray) -> np.ndarray:
        """Return the flags of values that the mixture accounts for, and no mass or leak."""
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

    @classmethod
    def without_rows(cls, frame: Frame) -> "JointTable":
        none = np.zeros((0, len(frame.centre)))
        return cls(tuple(map(Variable, range(len(frame.centre)))), False, none, none, none, frame)

    def emptied(self) -> "JointTable":
        """Return the same columns, with no rows."""
        return replace(self, values=self.values[:0], width=self.width[:0], shift=self.shift[:0])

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
        """Return u for the fitted rows, with fixed noise about the codes of the masses."""
        u = self.by_column(Variable.encode, self.middles)
        for j, variable in enumerate(self.variables):
            at = variable.state(self.values[:, j]) < len(variable.thresholds)
            sd = territories.NOISE * variable.preparation.scaling.scale
            u[at, j] += sd * np.random.default_rng([j, 1]).normal(size=at.sum())
        return u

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
        return JointTable(variables, self.named, values, width, shift, frame)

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
        lines = [(x.name, x.preparation.in_a_line()) for x in self.variables]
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
        if containers.is_table(points) or containers.index_of(points, -1) is not None:
            table = containers.table("points", points, dim)
            columns = containers.by_name(table, self.names, by_name, "points")
            # Spare columns are kept, to be refused below.
            spare = [None] * (len(columns) - dim)
            titles, units = map(title, [*self.names, *spare]), [*self.units, *spare]
            parts = map(inputs.as_floats, titles, columns, units)
            values = np.stack(np.broadcast_arrays(*parts), -1)
        elif (whole := containers.array("points", points)).unit:
            each = [inputs.as_floats("points", whole, unit) for unit in self.units]
            values = np.choose(np.arange(whole.values.shape[-1]), each, mode="clip")
        else:
            values = inputs.as_floats("points", whole)
        if values.shape[-1:] != (len(self.names),):
            raise ValueError(
                f"points has shape {values.shape}, but its last axis must hold the fit's "
                f"{len(self.names)} columns: {listing(self.names)}."
            )
        return values


def title(name: Any) -> str:
    return f"Column {name!r}"
