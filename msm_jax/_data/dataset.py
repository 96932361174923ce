"""One checked data set, in the user's units and row order."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from msm_jax._data import scaling
from msm_jax._data.preparation import SHOWN, Preparation
from msm_jax._data.scaling import Tally
from msm_jax._numerics.checks import listing

_NOISE_LIMITS = 1e-6, 1e6
"""Smaller and larger errors act as these do, which float32 can square."""


@dataclass(frozen=True, eq=False)
class Dataset:
    """A data set's rows are (n,) arrays. An exact value has `lower == upper`.

    An exact value may stand for a cell, `width` long, whose middle lies `shift` above it.
    """

    lower: np.ndarray
    upper: np.ndarray
    width: np.ndarray
    shift: np.ndarray
    count: np.ndarray
    group: np.ndarray
    preparation: Preparation = Preparation()
    labels: tuple[Any, ...] | None = None
    sampling_weights: np.ndarray | None = None
    worth: np.ndarray | None = None
    """Under sampling weights, each row's part of its group's effective size."""
    window_lower: np.ndarray | None = None
    window_upper: np.ndarray | None = None
    """Under truncation, the range outside which each row would not have been seen."""
    errors: np.ndarray | None = None
    """The sd of each reading about its true value."""
    name: str = ""
    unit: str = ""

    @classmethod
    def without_rows(cls, preparation: Preparation, **assumed: Any) -> "Dataset":
        reals, whole = np.zeros(0), np.zeros(0, np.int64)
        return cls(reals, reals, reals, reals, whole, whole, preparation, **assumed)

    def prepared(self, **choices: Any) -> Self:
        """Return the same rows, with these fields of the preparation changed."""
        return replace(self, preparation=replace(self.preparation, **choices))

    @property
    def resolution(self) -> float:
        return self.preparation.rounding.unit

    @property
    def num_groups(self) -> int:
        return 1 if self.labels is None else len(self.labels)

    @property
    def weight(self) -> np.ndarray:
        """How many observations each row is worth."""
        return self.count if self.worth is None else self.worth

    @property
    def exact(self) -> np.ndarray:
        return self.lower == self.upper

    @cached_property
    def windows(self) -> np.ndarray | None:
        """The rows' (2, n) windows within the bounds, or None if the bounds say it all."""
        if self.window_lower is None:
            return None
        ends, edges = np.array([self.window_lower, self.window_upper]), self.preparation.edges
        ends = np.clip(ends, *edges)
        return ends if np.any(ends.T[self.count > 0] != edges) else None

    @property
    def is_plain(self) -> bool:
        """Whether the rows are a sample of the law itself, and not truncated or blurred."""
        return self.windows is None and self.errors is None

    def noise(self, rows: Any = slice(None)) -> np.ndarray:
        """Return the standardised sds of the readings about their true values, rounding and all."""
        assert self.errors is not None
        sds = np.hypot(self.errors[rows], self.width[rows] / 12**0.5)
        return np.clip(sds / self.preparation.scaling.scale, *_NOISE_LIMITS)

    @property
    def at_atom(self) -> np.ndarray:
        return self.exact & np.isin(self.lower, self.preparation.atoms)

    @property
    def informative(self) -> np.ndarray:
        """The flags of the rows that say where the mixture lies."""
        known = np.isfinite(self.lower) | np.isfinite(self.upper)
        return known & (self.count > 0) & ~self.at_atom

    def ends(self, rows: Any = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """Return the ends of the rows' cells or intervals, in the data's units."""
        if self.errors is not None:
            return self.lower[rows], self.upper[rows]  # Their cells count as `noise`.
        half, shift = self.width[rows] / 2, self.shift[rows]
        lower, upper = self.lower[rows] + (shift - half), self.upper[rows] + (shift + half)
        if self.windows is not None:
            lower, upper = np.clip([lower, upper], *self.windows[:, rows])
        return self._within(lower, upper)

    def cells_of(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the ends of each recorded value's cell. Any other point is its own."""
        values, width, shift = self._cells
        if not len(values):
            return self._within(x, x)
        at = np.minimum(np.searchsorted(values, x), len(values) - 1)
        width, shift = (np.where(values[at] == x, each[at], 0) for each in (width, shift))
        return self._within(x + (shift - width / 2), x + (shift + width / 2))

    def nearest_recorded(self, x: np.ndarray) -> np.ndarray:
        """Return x, or the recorded value in whose cell it lies."""
        values, width, _ = self._cells
        if not len(values):
            return x
        at = scaling.nearest(values, x)
        inside = (np.abs(x - values[at]) <= width[at] / 2) & ~np.isin(
            values[at], self.preparation.atoms
        )
        return np.where(inside, values[at], x)

    def _within(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chosen = self.preparation
        lower, upper = (np.clip(end, *chosen.cell_limits) for end in (lower, upper))
        if not any(chosen.transform.insets):
            return lower, upper
        inner, point = chosen.transform.interior(lower), lower == upper
        return np.where(point, inner, lower), np.where(point, inner, upper)

    @cached_property
    def _cells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The distinct values that have a cell, with its width and shift."""
        rows = np.flatnonzero(self.width > 0)
        if not self.shift.any() and np.all(self.width[rows] == self.resolution):
            values = np.unique(self.lower[rows])
            return values, np.full(len(values), self.resolution), np.zeros(len(values))
        values, firsts = np.unique(self.lower[rows], return_index=True)
        return values, self.width[rows[firsts]], self.shift[rows[firsts]]

    def representatives(self, group: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return a value and a count for each informative row, of one group or of all."""
        chosen = self.informative if group is None else self.informative & (self.group == group)
        lower, upper, count = _where(chosen, self.lower, self.upper, self.count)
        if np.array_equal(lower, upper):
            return lower, count
        low, high = np.where(np.isinf(lower), upper, lower), np.where(np.isinf(upper), lower, upper)
        return low + (high - low) / 2, count

    def distinct(self, chosen: np.ndarray) -> Tally:
        """Return the sorted values of some exact rows, with their total counts."""
        return scaling.distinct(*_where(chosen, self.lower, self.count))

    def facts(self) -> dict[str, str]:
        """Return the lines that a fit's repr gives to its data."""
        chosen, censored = self.preparation.facts(), int(self.count[~self.exact].sum())
        size = f"{self.weight.sum():,.0f} values" + f", {censored:,} censored" * bool(censored)
        if self.sampling_weights is not None:
            size = f"{len(self.count):,} weighted rows, worth {size}"
        size += ", truncated" * (self.window_lower is not None)
        size += ", with known errors" * (self.errors is not None)
        facts = {
            "data": size * bool(len(self.count)),
            "unit": self.unit,
            "groups": self.labels and f"{len(self.labels)}: {listing(self.labels, str, SHOWN)}",
            "prepared": self.preparation.in_a_line(),
            "resolution": self.resolution and f"{self.resolution:g}",
            "rounding": self.preparation.rounding.uneven,
            "likelihood": chosen.get("bins"),
        }
        return {name: str(text) for name, text in facts.items() if text}


def _where(chosen: np.ndarray, *columns: np.ndarray) -> list[np.ndarray]:
    """Return some rows of each column, with no copy if all are chosen."""
    return list(columns) if chosen.all() else [column[chosen] for column in columns]
