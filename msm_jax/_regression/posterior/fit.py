"""One fit with covariates, in which each row has a density of its own."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from msm_jax._numerics.checks import listing
from msm_jax._posterior.fit import Fit, Place
from msm_jax._posterior.record import Draws
from msm_jax._regression.data import tables
from msm_jax._regression.data.dataset import RegressionData
from msm_jax._regression.model.effects import Effects
from msm_jax._regression.posterior.conditional import Conditional


@dataclass(frozen=True, eq=False)
class RegressionFit(Fit):
    """A place is the values (..., p) of some rows of covariates.

    The draws hold the `Effects`, and the law of the residuals before any gate.
    """

    draws: Draws[Effects]
    data: RegressionData

    def place(self, group: Any, covariates: Any, paired: Any = None) -> np.ndarray:
        self.index(group)
        table = self.data.covariates.table
        if covariates is None:
            raise ValueError(
                "This density changes with covariates; pass covariates= as rows of "
                f"{listing(table.names)}."
            )
        return tables.match(table, covariates, paired)

    def law(self, place: Place, shape: tuple[int, ...] = ()) -> Conditional:
        return Conditional(self, np.asarray(place), shape)

    def one_density(self, place: Place, summary: str) -> tuple[Fit, int]:
        if (count := math.prod(np.shape(place)[:-1])) != 1:
            raise ValueError(f"{summary} takes one row of covariates at a time, but got {count}.")
        return self.law(place).plain_fit(0), 0

    def for_each(self, place: Place, summarise: Callable[[Fit, int], Any], axis: int = 0) -> Any:
        law, count = self.law(place), math.prod(shape := np.shape(place)[:-1])
        results = [summarise(law.plain_fit(row), 0) for row in range(max(count, 1))]
        stacked = np.stack(results, axis).take(range(count), axis)
        return stacked.reshape(stacked.shape[:axis] + shape + stacked.shape[axis + 1 :])[()]

    def at_rows(
        self, index: int, rows: np.ndarray, evaluate: Callable, *columns: np.ndarray
    ) -> np.ndarray:
        return self.law(self.data.covariates.table.values[rows]).each_draw(evaluate, *columns)

    def at_quantiles(self, index: int, levels: np.ndarray) -> tuple[np.ndarray, Conditional]:
        """Each quantile of y has the law of the row that holds it."""
        data, (values, counts) = self.data, self.data.representatives()
        known = (data.count > 0) & (np.isfinite(data.lower) | np.isfinite(data.upper))
        order = np.argsort(values, kind="stable")
        chosen = order[np.searchsorted(np.cumsum(counts[order]), levels * counts.sum())]
        return values[chosen], self.law(data.covariates.table.values[known][chosen])

    def poolable_rows(self) -> np.ndarray:
        return np.zeros(len(self.data.count), bool)
