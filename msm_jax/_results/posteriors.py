"""The result of `fit_many`."""

import os
from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any

import jax
import numpy as np
from jax import Array

from msm_jax._numerics import checks
from msm_jax._numerics.pytrees import stack
from msm_jax._numerics.threads import parallel_map
from msm_jax._posterior import files
from msm_jax._posterior.diagnostics import Diagnostics
from msm_jax._results.joint import wrap
from msm_jax._results.posterior import Posterior


def _for_all(method: Callable) -> Callable:
    @wraps(method)
    def stacked(self: "Posteriors", *args: Any, **kwargs: Any) -> Any:
        return stack(parallel_map(lambda post: method(post, *args, **kwargs), self._each()))

    return stacked


class Posteriors:
    """A sequence of `Posterior`, whose numeric summaries gain a leading axis over the data sets.

    Get one from `fit_many` or `load`; the constructor is not public.
    """

    def __init__(self, members: list[Posterior]) -> None:
        self._members = members

    pdf = _for_all(Posterior.pdf)
    logpdf = _for_all(Posterior.logpdf)
    cdf = _for_all(Posterior.cdf)
    sf = _for_all(Posterior.sf)
    logsf = _for_all(Posterior.logsf)
    quantile = _for_all(Posterior.quantile)
    pdf_draws = _for_all(Posterior.pdf_draws)
    quantile_draws = _for_all(Posterior.quantile_draws)
    band = _for_all(Posterior.band)
    hazard = _for_all(Posterior.hazard)
    expectation_draws = _for_all(Posterior.expectation_draws)
    lpml = _for_all(Posterior.lpml)
    waic = _for_all(Posterior.waic)
    scale_weights = _for_all(Posterior.scale_weights)
    mean_scale = _for_all(Posterior.mean_scale)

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
        """Draws of the learned hyperparameters, each of shape (data sets, chains, draws)."""
        return stack([post.hyperparameters for post in self._each()])

    def sample(
        self,
        seed: int | Array,
        shape: int | tuple[int, ...] = (),
        *,
        group: Any = None,
        covariates: Any = None,
    ) -> np.ndarray:
        """Predictive draws, independent across the data sets."""
        keys = jax.random.split(checks.as_key(seed), len(self))
        return stack(
            [
                post.sample(key, shape, group=group, covariates=covariates)
                for post, key in zip(self._each(), keys, strict=True)
            ]
        )

    def diagnostics(self, *, group: Any = None) -> Diagnostics:
        """R-hat and ESS, of shape (data sets, quantities)."""
        each = parallel_map(lambda post: post.diagnostics(group=group), self._each())
        return Diagnostics(each[0].names, *stack([(d.x, d.r_hat, d.ess) for d in each]))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all the fits to one `.npz` file, atomically. Read it back with `msm.load`."""
        files.write_many(path, [post._fit for post in self])

    def _each(self) -> list[Posterior]:
        if not self._members:
            raise ValueError("This selection holds no data sets, so it has nothing to summarise.")
        return self._members

    def __len__(self) -> int:
        return len(self._members)

    def __iter__(self) -> Iterator[Posterior]:
        return iter(self._members)

    def __getitem__(self, index: Any) -> Any:
        """One `Posterior` for an int; `Posteriors` for a slice, a list of indices or a mask."""
        chosen = np.arange(len(self))[index]
        if chosen.ndim == 0:
            return self._members[chosen]
        return Posteriors([self._members[i] for i in chosen])

    def __repr__(self) -> str:
        return f"Posteriors of {len(self)} data sets; index it for one Posterior"


def load(path: str | os.PathLike[str]) -> Any:
    """Read the posterior, of whatever class, that `save` wrote. Nothing is unpickled."""
    saved = files.read(path)
    return Posteriors(list(map(Posterior, saved))) if isinstance(saved, list) else wrap(saved)
