"""One fit of one variable, and how a summary finds the density that it is asked about."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from msm_jax._data import labels, scaling
from msm_jax._data.dataset import Dataset
from msm_jax._numerics import checks
from msm_jax._posterior.evaluate import DensityDraws
from msm_jax._posterior.predictive import Law, Predictive
from msm_jax._posterior.record import Record

Place = int | np.ndarray
"""Which density is meant: a group's index, or the (..., p) values that a subclass takes."""


@dataclass(frozen=True, eq=False)
class Fit(Record):
    """Each group has one density here. A subclass may give each row its own."""

    data: Dataset

    def index(self, group: Any) -> int:
        names = self.data.labels
        if names is None:
            if group is not None:
                raise ValueError(f"group={group!r} was given, but this fit has no groups.")
            return 0
        label = labels.plain(group)
        if isinstance(label, np.ndarray | list) or label not in names:
            cause = "This fit has groups" if group is None else f"group={group!r} is unknown"
            raise ValueError(f"{cause}; pass group= as one of {checks.listing(names)}.")
        return names.index(label)

    def indices(self, group: Any) -> list[int]:
        """This gives the index of one group, or of all."""
        return list(range(self.data.num_groups)) if group is None else [self.index(group)]

    def place(self, group: Any, covariates: Any, paired: Any = None) -> Place:
        """This reads the arguments of a summary. Rows follow the labels of the `paired` points."""
        index = self.index(group)
        if covariates is not None:
            raise ValueError("covariates= was given, but this fit has no covariates.")
        return index

    def law(self, place: Place, shape: tuple[int, ...] = ()) -> Law:
        """This is the law at a place, for flattened points of a shape that it broadcasts to."""
        return Predictive(DensityDraws(self, int(place)))

    def one_density(self, place: Place, summary: str) -> tuple["Fit", int]:
        """This gives the fit and the group of a place, for a summary that takes only one."""
        return self, int(place)

    def for_each(self, place: Place, summarise: Callable[["Fit", int], Any], axis: int = 0) -> Any:
        """This makes a summary of one density at a place, whose axes come in at `axis`."""
        return summarise(self, int(place))

    def at_rows(
        self, index: int, rows: np.ndarray, evaluate: Callable, *columns: np.ndarray
    ) -> np.ndarray:
        """This joins `evaluate(draws, lower, upper, ...)` over some of a group's fitted rows."""
        # Sorting by length keeps exact values together, in tiles that take the quick path.
        keys = np.stack([columns[1] > columns[0], *columns], 1)
        distinct, inverse = np.unique(keys, axis=0, return_inverse=True)
        return self.law(index).each_draw(evaluate, *distinct.T[1:])[..., inverse.ravel()]

    def at_quantiles(self, index: int, levels: np.ndarray) -> tuple[np.ndarray, Law]:
        """This gives quantiles of a group's data, or else of its law, and the law at them."""
        law, (values, counts) = self.law(index), self.data.representatives(index)
        if len(values):
            return scaling.quantiles(values, counts, levels), law
        return self.data.restore(law.quantiles(levels)), law

    def poolable_rows(self) -> np.ndarray:
        """This flags the rows whose likelihood is that of any other with the same value."""
        return self.data.exact
