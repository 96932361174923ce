"""The result of `fit_many`."""

import os
from collections.abc import Callable, Iterator
from typing import Any, overload

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from msm_jax._files import saving
from msm_jax._numerics import checks
from msm_jax._numerics.pytrees import stack
from msm_jax._numerics.threads import parallel_map
from msm_jax._posterior.diagnostics import Diagnostics
from msm_jax._posterior.estimates import Estimate
from msm_jax._posterior.summaries import required_shape
from msm_jax._results.joint import JointPosterior, wrap
from msm_jax._results.posterior import Posterior


class Posteriors:
    """A sequence of `Posterior`, whose summaries gain a leading axis over the data sets.

    Get one from `fit_many` or `load`; the constructor is not public. Each method takes the
    arguments of its namesake in `Posterior`, which has an example of it, and raises as that does.

    Examples:
        >>> import msm_jax as msm
        >>> ys = np.random.default_rng(0).normal(size=(3, 50))
        >>> posts = msm.fit_many(ys, progress_bar=False)
        >>> posts.quantile([0.1, 0.9]).shape, posts[0].quantile([0.1, 0.9]).shape
        ((3, 2), (2,))
        >>> lower, upper = posts.band([0.0, 1.0])
        >>> lower.shape, posts.lpml().shape, posts.pdf_draws(0.0).shape
        ((3, 2), (3,), (3, 4, 1000))
    """

    def __init__(self, members: list[Posterior]) -> None:
        self._members = members

    def pdf(self, x: ArrayLike, *, group: Any = None, covariates: Any = None) -> np.ndarray:
        """Return `Posterior.pdf` of each, shape `(data sets, *x.shape)`."""
        return self._stacked(lambda post: post.pdf(x, group=group, covariates=covariates))

    def logpdf(self, x: ArrayLike, *, group: Any = None, covariates: Any = None) -> np.ndarray:
        """Return `Posterior.logpdf` of each, shape `(data sets, *x.shape)`."""
        return self._stacked(lambda post: post.logpdf(x, group=group, covariates=covariates))

    def cdf(self, x: ArrayLike, *, group: Any = None, covariates: Any = None) -> np.ndarray:
        """Return `Posterior.cdf` of each, shape `(data sets, *x.shape)`."""
        return self._stacked(lambda post: post.cdf(x, group=group, covariates=covariates))

    def sf(self, x: ArrayLike, *, group: Any = None, covariates: Any = None) -> np.ndarray:
        """Return `Posterior.sf` of each, shape `(data sets, *x.shape)`."""
        return self._stacked(lambda post: post.sf(x, group=group, covariates=covariates))

    def logsf(self, x: ArrayLike, *, group: Any = None, covariates: Any = None) -> np.ndarray:
        """Return `Posterior.logsf` of each, shape `(data sets, *x.shape)`."""
        return self._stacked(lambda post: post.logsf(x, group=group, covariates=covariates))

    def hazard(self, x: ArrayLike, *, group: Any = None, covariates: Any = None) -> np.ndarray:
        """Return `Posterior.hazard` of each, shape `(data sets, *x.shape)`."""
        return self._stacked(lambda post: post.hazard(x, group=group, covariates=covariates))

    def quantile(self, q: ArrayLike, *, group: Any = None, covariates: Any = None) -> np.ndarray:
        """Return `Posterior.quantile` of each, shape `(data sets, *q.shape)`."""
        return self._stacked(lambda post: post.quantile(q, group=group, covariates=covariates))

    def mean(self, *, group: Any = None, covariates: Any = None) -> np.ndarray:
        """Return `Posterior.mean` of each, shape (data sets,)."""
        return self._stacked(lambda post: post.mean(group=group, covariates=covariates))

    def std(self, *, group: Any = None, covariates: Any = None) -> np.ndarray:
        """Return `Posterior.std` of each, shape (data sets,)."""
        return self._stacked(lambda post: post.std(group=group, covariates=covariates))

    def pdf_draws(self, x: ArrayLike, *, group: Any = None, covariates: Any = None) -> np.ndarray:
        """Return each draw's density, shape `(data sets, chains, draws, *x.shape)`."""
        return self._stacked(lambda post: post.pdf_draws(x, group=group, covariates=covariates))

    def cdf_draws(self, x: ArrayLike, *, group: Any = None, covariates: Any = None) -> np.ndarray:
        """Return each draw's cdf, shape `(data sets, chains, draws, *x.shape)`."""
        return self._stacked(lambda post: post.cdf_draws(x, group=group, covariates=covariates))

    def estimate(
        self,
        fn: Callable[[Any], ArrayLike],
        prob: float = 0.95,
        *,
        group: Any = None,
        covariates: Any = None,
    ) -> Estimate:
        """Return `Posterior.estimate` of each, as one whose fields lead with the data sets."""
        return self._stacked(
            lambda post: post.estimate(fn, prob, group=group, covariates=covariates)
        )

    def quantile_draws(
        self, q: ArrayLike, *, group: Any = None, covariates: Any = None
    ) -> np.ndarray:
        """Return each draw's quantiles, shape `(data sets, chains, draws, *q.shape)`."""
        return self._stacked(
            lambda post: post.quantile_draws(q, group=group, covariates=covariates)
        )

    def band(
        self,
        x: ArrayLike,
        prob: float = 0.95,
        *,
        group: Any = None,
        covariates: Any = None,
        of: str = "pdf",
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `Posterior.band` of each: (lower, upper), of shape `(data sets, *x.shape)`."""
        return self._stacked(
            lambda post: post.band(x, prob, group=group, covariates=covariates, of=of)
        )

    def expectation_draws(
        self,
        fn: Callable[[np.ndarray], ArrayLike],
        *,
        group: Any = None,
        covariates: Any = None,
        tail: float | None = None,
    ) -> np.ndarray:
        """Return `Posterior.expectation_draws` of each, shape (data sets, chains, draws)."""
        return self._stacked(
            lambda post: post.expectation_draws(fn, group=group, covariates=covariates, tail=tail)
        )

    def lpml(self, *, group: Any = None) -> np.ndarray:
        """Return `Posterior.lpml` of each, shape (data sets,)."""
        return self._stacked(lambda post: post.lpml(group=group))

    def waic(self, *, group: Any = None) -> np.ndarray:
        """Return `Posterior.waic` of each, shape (data sets,)."""
        return self._stacked(lambda post: post.waic(group=group))

    def scale_weights(self, *, group: Any = None, covariates: Any = None) -> np.ndarray:
        """Return the mean weight at each scale, shape (data sets, greatest depth + 1)."""
        each = [post.scale_weights(group=group, covariates=covariates) for post in self._each()]
        count = max(x.shape[-1] for x in each)
        return stack(
            [np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, count - x.shape[-1])]) for x in each]
        )

    def mean_scale(self, *, group: Any = None, covariates: Any = None) -> np.ndarray:
        """Return `Posterior.mean_scale` of each, shape (data sets,)."""
        return self._stacked(lambda post: post.mean_scale(group=group, covariates=covariates))

    @property
    def groups(self) -> tuple[Any, ...] | None:
        """The group labels, which all the data sets share."""
        return self._each()[0].groups

    @property
    def bounds(self) -> tuple[float, float] | None:
        """The ends of the support, which all the data sets share."""
        return self._each()[0].bounds

    @property
    def resolution(self) -> np.ndarray:
        """The rounding unit assumed for each data set."""
        return np.array([post.resolution for post in self])

    @property
    def hyperparameters(self) -> dict[str, np.ndarray]:
        """Draws of the learned hyperparameters, each (data sets, chains, draws)."""
        return stack([post.hyperparameters for post in self._each()])

    def sample(
        self,
        seed: int | Array,
        shape: int | tuple[int, ...] | None = None,
        *,
        group: Any = None,
        covariates: Any = None,
    ) -> np.ndarray:
        """Make predictive draws, which are independent across the data sets.

        Examples:
            >>> posts.sample(0, 10).shape
            (3, 10)
        """
        shape, keys = required_shape(seed, shape), jax.random.split(checks.as_key(seed), len(self))
        return stack(
            [
                post.sample(key, shape, group=group, covariates=covariates)
                for post, key in zip(self._each(), keys, strict=True)
            ]
        )

    def diagnostics(self, *, group: Any = None) -> Diagnostics:
        """Return R-hat and ESS, of shape (data sets, quantities).

        Examples:
            >>> posts.diagnostics().r_hat.shape
            (3, 21)
        """
        each = parallel_map(lambda post: post.diagnostics(group=group), self._each())
        return Diagnostics(each[0].names, *stack([(d.x, d.r_hat, d.ess, d.tail_ess) for d in each]))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all the fits to one `.npz` file, atomically, for `msm.load` to read.

        Examples:
            >>> posts.save("study.npz")
            >>> len(msm.load("study.npz"))
            3
        """
        saving.write_many(path, [post._fit for post in self])

    def _stacked(self, summarise: Callable[[Posterior], Any]) -> Any:
        return stack(parallel_map(summarise, self._each()))

    def _each(self) -> list[Posterior]:
        if not self._members:
            raise ValueError("This selection holds no data sets, so it has nothing to summarise.")
        return self._members

    def __len__(self) -> int:
        return len(self._members)

    def __iter__(self) -> Iterator[Posterior]:
        return iter(self._members)

    @overload
    def __getitem__(self, index: int | np.integer) -> Posterior: ...

    @overload
    def __getitem__(self, index: slice | list | np.ndarray) -> "Posteriors": ...

    def __getitem__(self, index: Any) -> "Posterior | Posteriors":
        """Return one `Posterior` for an int, and `Posteriors` for a slice, a list or a mask."""
        chosen = np.arange(len(self))[index]
        if chosen.ndim == 0:
            return self._members[chosen]
        return Posteriors([self._members[i] for i in chosen])

    def __repr__(self) -> str:
        return f"Posteriors of {len(self)} data sets; index it for one Posterior"


def load(path: str | os.PathLike[str]) -> Posterior | JointPosterior | Posteriors:
    """Read the posterior, of whatever class, that `save` wrote. Nothing is unpickled.

    Raises:
        ValueError: If the file is damaged, is not a saved fit, or is from a later release.

    Examples:
        >>> import msm_jax as msm
        >>> msm.fit(msm.datasets.galaxy(), progress_bar=False).save("galaxies.npz")
        >>> round(float(msm.load("galaxies.npz").quantile(0.5)))
        21
    """
    saved = saving.read(path)
    return Posteriors(list(map(Posterior, saved))) if isinstance(saved, list) else wrap(saved)
