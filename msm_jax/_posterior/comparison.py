"""The difference between two groups of one fit."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from msm_jax import _checks, _prior, _tree
from msm_jax._posterior.evaluate import by_tiles, central_interval

if TYPE_CHECKING:
    from msm_jax._posterior.posterior import Posterior


class Comparison:
    """The first group's density less the second's. Get one from `Posterior.compare`."""

    def __init__(self, posterior: "Posterior", first: Any, second: Any) -> None:
        if posterior.groups is None:
            raise ValueError("compare needs a grouped fit; pass groups= to fit.")
        self._posterior, self._labels = posterior, (first, second)
        self._densities = posterior._density(first), posterior._density(second)

    def _differences(self, z: np.ndarray) -> np.ndarray:
        first, second = (np.exp(density.log_densities(z)) for density in self._densities)
        return (first - second) / self._posterior._data.scaling.scale

    def difference(self, x: ArrayLike) -> np.ndarray:
        """Posterior mean of the difference of the densities, shaped like `x`."""
        return self._posterior._at(x, lambda z: self._differences(z).mean(0))

    def band(self, x: ArrayLike, prob: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Pointwise credible band for the difference: (lower, upper), shaped like `x`."""
        _checks.probability(prob)
        lower, upper = self._posterior._at(
            x, lambda z: central_interval(self._differences(z), prob)
        )
        return lower, upper

    def cells(self, prob: float = 0.95) -> dict[str, np.ndarray]:
        """Where in the tree the groups differ, as columns with a row for each node below the root.

        The quantity is the difference in the probability of the node's cell. Unlike the node's
        own weight, it does not depend on which of several overlapping kernels carries the mass.

        The columns are `scale`, `position` (from 1), the cell's ends `start` and `end`, the mean
        `difference`, its credible interval `lower` and `upper`, and `prob_positive`.
        """
        _checks.probability(prob)
        law = _prior.kernel_prior(_prior.at_placeholder_values(self._posterior.prior))
        edges = np.asarray(law.edges(), np.float64)

        def cdf_differences(z: np.ndarray) -> np.ndarray:
            first, second = (np.exp(density.log_masses(-np.inf, z)) for density in self._densities)
            return first - second

        cumulative = by_tiles(cdf_differences, edges)
        first, last = (ends[1:] for ends in _tree.leaf_ranges(law.depth))
        masses = cumulative[:, last] - cumulative[:, first]
        lower, upper = central_interval(masses, prob)
        return {
            "scale": _tree.scales(law.depth)[1:],
            "position": _tree.positions(law.depth)[1:] + 1,
            "start": self._posterior._restore(edges[first]),
            "end": self._posterior._restore(edges[last]),
            "difference": masses.mean(0),
            "lower": lower,
            "upper": upper,
            "prob_positive": (masses > 0).mean(0),
        }

    def plot(self, *, prob: float = 0.95) -> Any:
        """Draw the difference with its band, above the cells where it is credible; two axes."""
        from msm_jax._posterior import plots

        return plots.plot_comparison(self, prob)

    def __repr__(self) -> str:
        return "Comparison of group {} with group {}".format(*self._labels)
