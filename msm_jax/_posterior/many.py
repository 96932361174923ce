"""The result of `fit_many`."""

from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any

import jax
import numpy as np
from jax import Array

from msm_jax import _checks
from msm_jax._posterior.diagnostics import Diagnostics
from msm_jax._posterior.posterior import Posterior
from msm_jax._pytrees import stack
from msm_jax._threads import parallel_map


def _for_all(method: Callable) -> Callable:
    @wraps(method)
    def stacked(self: "Posteriors", *args: Any, **kwargs: Any) -> Any:
        return stack(parallel_map(lambda post: method(post, *args, **kwargs), self._members))

    return stacked


class Posteriors:
    """A sequence of `Posterior`, whose numeric summaries gain a leading axis over the data sets."""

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
    lpml = _for_all(Posterior.lpml)
    waic = _for_all(Posterior.waic)
    scale_weights = _for_all(Posterior.scale_weights)
    mean_scale = _for_all(Posterior.mean_scale)

    @property
    def resolution(self) -> np.ndarray:
        """The rounding unit assumed for each data set."""
        return np.array([post.resolution for post in self])

    @property
    def hyperparameters(self) -> dict[str, np.ndarray]:
        """Draws of the learned hyperparameters, each of shape (data sets, chains, draws)."""
        return stack([post.hyperparameters for post in self])

    def sample(
        self, seed: int | Array, shape: int | tuple[int, ...] = (), *, group: Any = None
    ) -> np.ndarray:
        """Predictive draws, independent across the data sets."""
        keys = jax.random.split(_checks.as_key(seed), len(self))
        return stack(
            [post.sample(key, shape, group=group) for post, key in zip(self, keys, strict=True)]
        )

    def diagnostics(self, *, group: Any = None) -> Diagnostics:
        """R-hat and ESS, of shape (data sets, quantities)."""
        each = parallel_map(lambda post: post.diagnostics(group=group), self._members)
        return Diagnostics(each[0].names, *stack([(d.x, d.r_hat, d.ess) for d in each]))

    def __len__(self) -> int:
        return len(self._members)

    def __iter__(self) -> Iterator[Posterior]:
        return iter(self._members)

    def __getitem__(self, index: int | slice) -> Any:
        return (
            Posteriors(self._members[index]) if isinstance(index, slice) else self._members[index]
        )

    def __repr__(self) -> str:
        return f"Posteriors of {len(self)} data sets; index it for one Posterior"
