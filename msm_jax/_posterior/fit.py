"""One fit of one variable, and how a summary finds the law that it is asked about."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from numpyro.distributions import Uniform

from msm_jax._data import scaling
from msm_jax._data.dataset import Dataset
from msm_jax._data.reading import circle, labels
from msm_jax._model import priors
from msm_jax._model.kernel_prior import KernelPrior
from msm_jax._model.kernels import Kernels
from msm_jax._model.mixture import Mixture
from msm_jax._model.priors import Prior
from msm_jax._numerics import checks
from msm_jax._posterior import tilting
from msm_jax._posterior.evaluate import DensityDraws, by_tiles
from msm_jax._posterior.law import Averaged, Law, log_rest_share
from msm_jax._posterior.predictive import Predictive
from msm_jax._posterior.record import Record

Place = int | np.ndarray
"""Which law is meant: a group's index, or the (..., p) values that a subclass takes."""

_DRAWS_FOR_QUANTILES = 4000


def standard_prior(prior: Prior, data: Dataset) -> Prior:
    """Return the prior on the standardised scale. On a circle, a named G0 becomes uniform."""
    chosen = data.preparation
    if chosen.period and isinstance(prior.base, str):
        start = circle.cut(data)
        prior = prior.replace(base=Uniform(start, start + chosen.period))
    return priors.on_the_scale(prior, chosen.standardise)


@dataclass(frozen=True, eq=False)
class Fit(Record):
    """Each group has one law here. A subclass may give each row its own."""

    data: Dataset

    @cached_property
    def family(self) -> Kernels:
        return self.data.preparation.family(self.prior.kernel)

    def tree(self) -> KernelPrior:
        """Return a law of the kernels that is good for the standardised cells alone."""
        return priors.kernel_prior(
            priors.at_placeholder_values(standard_prior(self.prior, self.data))
        )

    def watched(self) -> Self:
        """Return the fit whose densities the diagnostics follow."""
        return self

    def for_scores(self) -> Self:
        """Return the fit with as many draws as the likelihood of all its rows can afford."""
        return self

    def index(self, group: Any) -> int:
        names = self.data.labels
        if names is None:
            if group is not None:
                raise ValueError(f"group={group!r} was given, but this fit has no groups.")
            return 0
        if (index := labels.position(group, names)) is None:
            cause = "This fit has groups" if group is None else f"group={group!r} is unknown"
            raise ValueError(f"{cause}; pass group= as one of {checks.listing(names)}.")
        return index

    def indices(self, group: Any) -> list[int]:
        """Return the index of one group, or of all."""
        return list(range(self.data.num_groups)) if group is None else [self.index(group)]

    def place(self, group: Any, covariates: Any, paired: Any = None) -> Place:
        """Read the arguments of a summary. Rows follow the labels of the `paired` points."""
        index = self.index(group)
        if covariates is not None:
            raise ValueError("covariates= was given, but this fit has no covariates.")
        return index

    def mixtures(self, index: int) -> Mixture:
        """Return the draws of a group's mixture, as (draws, kernels) arrays."""
        arrays = self.draws.log_weights[:, :, index], self.draws.locations, self.draws.variances
        drawn = Mixture(*(x.reshape(-1, x.shape[-1]) for x in arrays))
        if self.draws.units is not None:
            shift, factor = self.draws.units[:, :, index].reshape(-1, 2).T[..., None]
            drawn = Mixture(drawn[0], shift + factor * drawn.locations, factor**2 * drawn.variances)
        chosen = self.data.preparation
        if chosen.tilt is None:
            return drawn
        return tilting.tilted(drawn, chosen.tilt, self.family)

    def density(self, index: int) -> DensityDraws:
        return DensityDraws(self.mixtures(index), self.family)

    def chances(self, place: Place) -> np.ndarray:
        """Return the draws of the masses' probabilities; (draws, *rows, atoms)."""
        if self.draws.atoms is None:
            return np.zeros((self.size, 0))
        return self.draws.atoms[:, :, int(place)].reshape(self.size, -1)

    def laws(self, index: int) -> Law[DensityDraws]:
        """Return the laws of all a group's draws, which take a tile of points at a time."""
        return Law(self.density(index), self.chances(index)[:, None], self.data.preparation)

    def predictive(self, index: int, interpolate: bool = False) -> Law[Predictive]:
        """Return the mean of a group's draws. Each mixture counts by what its masses leave."""
        chances = self.chances(index)
        mixture = Predictive(self.density(index), log_rest_share(chances), interpolate)
        return Law(mixture, chances.mean(0, keepdims=True), self.data.preparation)

    def law(self, place: Place, shape: tuple[int, ...] = ()) -> Law[Averaged]:
        """Return the predictive law, for flattened points of a shape that `place` broadcasts to."""
        return self.predictive(int(place))

    def each_draw(
        self, place: Place, shape: tuple[int, ...], evaluate: Callable, *columns: np.ndarray
    ) -> np.ndarray:
        """Return `evaluate(laws, *columns)` for the laws of the draws, some points at a time."""
        laws = self.laws(int(place))
        points = laws.mixture.tile_points(len(columns[0]))
        return by_tiles(partial(evaluate, laws), *columns, points=points)

    def one_density(self, place: Place, summary: str) -> tuple["Fit", int]:
        """Return the fit and the group of a place, for a summary that takes only one."""
        return self, int(place)

    def for_each(self, place: Place, summarise: Callable[["Fit", int], Any], axis: int = 0) -> Any:
        """Return a summary of one density at a place, whose axes come in at `axis`."""
        return summarise(self, int(place))

    def at_rows(
        self,
        index: int,
        rows: np.ndarray,
        evaluate: Callable,
        *columns: np.ndarray,
        drawing: bool = False,
    ) -> np.ndarray:
        """Return `evaluate(laws, lower, upper, ...)` over some of a group's fitted rows.

        Whatever a row misses is integrated out of its laws or, for `drawing` from them, is drawn.
        """
        # Sorting by length keeps exact values together, in tiles that take the quick path.
        keys = np.stack([columns[1] > columns[0], *columns], 1)
        distinct, inverse = np.unique(keys, axis=0, return_inverse=True)
        return self.each_draw(index, (), evaluate, *distinct.T[1:])[..., inverse.ravel()]

    def at_quantiles(self, index: int, levels: np.ndarray) -> tuple[np.ndarray, Place]:
        """Return quantiles of a group's values off the masses, and the place of their law.

        Where values are missing or open-ended, the mixture's own quantiles reach further. Under
        errors they reach less far.
        """
        data, (values, counts) = self.data, self.data.representatives(index)
        ended = np.isfinite((data.upper - data.lower)[data.count > 0]).all()
        if len(values) and ended and data.errors is None:
            return scaling.quantiles(values, counts, levels), index
        z = Predictive(self.density(index)).sample(np.random.default_rng(0), _DRAWS_FOR_QUANTILES)
        x = data.preparation.restore(np.quantile(z, levels))
        return data.nearest_recorded(x), index

    def poolable_rows(self) -> np.ndarray:
        """Return the flags of the rows whose likelihood is that of any with the same value."""
        return self.data.exact & ~self.data.at_atom & self.data.is_plain
