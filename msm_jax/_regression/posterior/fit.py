"""One fit with covariates, in which each row has a density of its own."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np

from msm_jax._data.dataset import Dataset
from msm_jax._data.rounding import Rounding
from msm_jax._numerics.checks import listing
from msm_jax._posterior.evaluate import by_tiles
from msm_jax._posterior.fit import Fit, Place
from msm_jax._posterior.law import Law
from msm_jax._posterior.record import Draws
from msm_jax._regression.data import tables
from msm_jax._regression.data.dataset import RegressionData
from msm_jax._regression.model import hurdle
from msm_jax._regression.model.effects import Effects
from msm_jax._regression.posterior.conditional import COMPLETIONS, Conditional, Tile, turns

_AVERAGED, _DRAWS_WITH_GAPS = 64, 256
"""A fitted row's likelihood is a mean over so many completions, and so gets fewer draws."""


@dataclass(frozen=True, eq=False)
class RegressionFit(Fit):
    """A place is the values (..., p) of some rows of covariates.

    The draws hold the `Effects`, and the law of the residuals before any gate.
    """

    draws: Draws[Effects]
    data: RegressionData
    completions: int = COMPLETIONS

    def watched(self) -> Self:
        """Return the fit with one value in each gap. More would hide that chains disagree."""
        return replace(self, completions=1)

    def for_scores(self) -> Self:
        gaps = any(x.gap_share for x in self.data.covariates.bases)
        return self.thinned(_DRAWS_WITH_GAPS) if gaps else self

    def place(self, group: Any, covariates: Any, paired: Any = None) -> np.ndarray:
        self.index(group)
        table = self.data.covariates.table
        if covariates is None:
            raise ValueError(
                "This density changes with covariates; pass covariates= as rows of "
                f"{listing(table.names)}."
            )
        return tables.match(table, covariates, paired)

    def chances(self, place: Place, averaged: int = 1) -> np.ndarray:
        values = np.asarray(place)
        if self.draws.atoms is None:
            return np.zeros((self.size, *values.shape[:-1], 0))
        found, rows = self.data.covariates, values.reshape(-1, values.shape[-1])
        each = found.completed(rows, self.completions)
        coefficients = self.draws.atoms.reshape(self.size, *self.draws.atoms.shape[2:])
        drawn = np.zeros((self.size, len(rows), coefficients.shape[-1]))
        order, averaged = turns(self.size), min(averaged, len(each))
        for number, one in enumerate(each):
            own, (columns,) = (
                (number - order) % len(each) < averaged,
                found.columns_of(rows, one[None]),
            )
            drawn[own] += hurdle.chances(coefficients[own], columns) / averaged
        return drawn.reshape(self.size, *values.shape[:-1], drawn.shape[-1])

    def law(self, place: Place, shape: tuple[int, ...] = ()) -> Law[Conditional]:
        mixture = Conditional(self, np.asarray(place), shape, self.completions)
        means = by_tiles(
            lambda rows: self.chances(mixture.values[rows.astype(int)]).mean(0).T,
            np.arange(len(mixture.values)),
        )
        return Law(mixture, means.T[mixture.rows], self.data.preparation)

    def each_draw(
        self,
        place: Place,
        shape: tuple[int, ...],
        evaluate: Callable,
        *columns: np.ndarray,
        averaged: int = 1,
    ) -> np.ndarray:
        mixture = Conditional(self, np.asarray(place), shape, self.completions)

        def at(rows: np.ndarray, *own: np.ndarray) -> np.ndarray:
            chances = self.chances(mixture.values[rows.astype(int)], averaged)
            return evaluate(
                Law(Tile(mixture, rows, averaged), chances, self.data.preparation), *own
            )

        return by_tiles(at, mixture.rows, *columns)

    def plain_fits(self, place: Place) -> Iterator[Fit]:
        """Yield the posterior at each row, as a fit with no covariates or data."""
        mixture, data = Conditional(self, np.asarray(place)), self.data
        empty = Dataset.without_rows(data.preparation, name=data.name, unit=data.unit)
        empty = empty.prepared(rounding=Rounding())
        for row, values in enumerate(mixture.values):
            log_weights, locations, variances = jax.tree.map(self.by_chain, mixture.mixtures(row))
            draws = self.draws._replace(
                log_weights=log_weights[:, :, None],
                locations=locations,
                variances=variances,
                effects=None,  # type: ignore[arg-type]
                atoms=self.by_chain(self.chances(values[None])) if data.preparation.atoms else None,
            )
            yield Fit(draws, self.prior, empty, self.origin)

    def one_density(self, place: Place, summary: str) -> tuple[Fit, int]:
        if (count := math.prod(np.shape(place)[:-1])) != 1:
            raise ValueError(f"{summary} takes one row of covariates at a time, but got {count}.")
        return next(self.plain_fits(place)), 0

    def for_each(self, place: Place, summarise: Callable[[Fit, int], Any], axis: int = 0) -> Any:
        count = math.prod(shape := np.shape(place)[:-1])
        results = [summarise(fit, 0) for fit in self.plain_fits(place)]
        stacked = np.stack(results, axis).take(range(count), axis)
        return stacked.reshape(stacked.shape[:axis] + shape + stacked.shape[axis + 1 :])[()]

    def at_rows(
        self,
        index: int,
        rows: np.ndarray,
        evaluate: Callable,
        *columns: np.ndarray,
        drawing: bool = False,
    ) -> np.ndarray:
        values = self.data.covariates.table.values[rows]
        # Rows with no gap keep together, in tiles that need no completions.
        order = np.argsort(np.isnan(values).any(1), kind="stable")
        count = min(self.completions, _AVERAGED)
        found = replace(self, completions=count).each_draw(
            values[order],
            (),
            evaluate,
            *(x[order] for x in columns),
            averaged=1 if drawing else count,
        )
        return found[..., np.argsort(order)]

    def at_quantiles(self, index: int, levels: np.ndarray) -> tuple[np.ndarray, Place]:
        # Each quantile of y has the law of the row that holds it.
        data = self.data if self.data.informative.any() else self.data.prepared(atoms=())
        values, counts = data.representatives()
        order = np.argsort(values, kind="stable")
        chosen = order[np.searchsorted(np.cumsum(counts[order]), levels * counts.sum())]
        return values[chosen], data.covariates.table.values[data.informative][chosen]

    def poolable_rows(self) -> np.ndarray:
        return np.zeros(len(self.data.count), bool)
