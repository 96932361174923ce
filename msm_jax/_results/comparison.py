"""The difference between two groups of one fit."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from msm_jax._posterior import differences, estimates
from msm_jax._posterior.estimates import Estimate
from msm_jax._posterior.fit import Fit


class Comparison:
    """A comparison is one group's density less another's. Get one from `Posterior.compare`.

    In its methods, `x` holds points, and `prob` is the probability inside an interval.

    Examples:
        >>> import msm_jax as msm
        >>> y = np.random.default_rng(0).normal([0] * 80 + [2] * 40)
        >>> post = msm.fit(y, groups=["north"] * 80 + ["south"] * 40, progress_bar=False)
        >>> comparison = post.compare("north", "south")

        The examples of the methods go on from this one.
    """

    def __init__(self, fit: Fit, first: Any, second: Any) -> None:
        if fit.data.labels is None:
            raise ValueError("compare needs a grouped fit; pass groups= to fit.")
        self._fit, self._labels = fit, (first, second)
        self._pair = fit.index(first), fit.index(second)

    def difference(self, x: ArrayLike) -> np.ndarray:
        """Return the posterior mean of the difference, shaped like `x`.

        Examples:
            >>> np.sign(comparison.difference([-0.5, 2.5]))
            array([ 1., -1.])
        """
        return differences.mean(self._fit, self._pair, x)

    def band(self, x: ArrayLike, prob: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Return a pointwise credible band: (lower, upper), shaped like `x`.

        Examples:
            >>> lower, upper = comparison.band(-0.5)
            >>> bool(lower > 0)
            True
        """
        return differences.band(self._fit, self._pair, x, prob)

    def estimate(self, fn: Callable[[Any, Any], ArrayLike], prob: float = 0.95) -> Estimate:
        """Return fn(first group's law, second group's law), as `Posterior.estimate` does for one.

        Examples:
            >>> bool(comparison.estimate(msm.functionals.superiority).upper < 0.5)
            True
        """
        found, reach = estimates.of(self._fit, self._pair, fn, prob)
        estimates.warn(found, reach)
        return found

    def cells(self, prob: float = 0.95) -> dict[str, np.ndarray]:
        """Return where in the tree the groups differ, with a row for each node below the root.

        The quantity is the difference in the probability of the node's cell. Unlike the node's
        own weight, it does not depend on which of several overlapping kernels carries the mass.

        The columns are `scale`, `position` (from 1), the cell's ends `start` and `end`, the mean
        `difference`, its credible interval `lower` and `upper`, and `prob_positive`.

        Examples:
            >>> comparison.cells()["scale"][:3].tolist()
            [1, 1, 2]
        """
        return differences.cells(self._fit, self._pair, prob)

    def plot(self, *, prob: float = 0.95) -> np.ndarray:
        """Draw the difference and its band over the cells where it is credible; two axes.

        Examples:
            >>> curve_ax, cells_ax = comparison.plot()
        """
        from msm_jax._posterior import plots

        return plots.plot_comparison(self._fit, self._pair, prob)

    def __repr__(self) -> str:
        return "Comparison of group {} with group {}".format(*self._labels)
