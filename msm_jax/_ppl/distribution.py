"""One multiscale mixture as a NumPyro distribution."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from msm_jax import _checks, mixture
from msm_jax.mixture import Mixture

_logpdf = jax.jit(mixture.logpdf)
_quantile = jax.jit(mixture.quantile)


class MultiscaleMixture(Distribution):
    """The law of loc + scale x e, where e has the density sum_k w_k N(locations_k, variances_k).

    `msm.density` returns one; build one directly for a known density.

    Args:
        log_weights: (..., K), whose exponentials sum to 1. A weight of zero is `-inf`.
        locations: (..., K).
        variances: (..., K).
        loc: Broadcasts against the leading axes, as `scale` does.

    >>> law = MultiscaleMixture(jnp.log(jnp.array([0.5, 0.5])), jnp.array([-1.0, 1.0]), jnp.ones(2))
    >>> float(law.affine(loc=3.0, scale=2.0).variance)
    8.0
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        # `real_vector` would refuse -inf. The slack is for rounding in a weight of 1.
        "log_weights": constraints.independent(constraints.less_than(1e-3), 1),
        "locations": constraints.real_vector,
        "variances": constraints.independent(constraints.positive, 1),
        "loc": constraints.real,
        "scale": constraints.positive,
    }
    support = constraints.real
    pytree_data_fields = ("log_weights", "locations", "variances", "loc", "scale", "_group")

    def __init__(
        self,
        log_weights: ArrayLike,
        locations: ArrayLike,
        variances: ArrayLike,
        *,
        loc: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        validate_args: bool | None = None,
        _group: Array | None = None,
    ) -> None:
        arrays = [
            x if isinstance(x, jax.Array) else jnp.asarray(x, float)
            for x in (log_weights, locations, variances)
        ]
        self.log_weights, self.locations, self.variances = arrays
        if len({x.shape[-1:] for x in arrays}) != 1 or not arrays[0].ndim:
            raise ValueError(
                "log_weights, locations and variances must share their last axis, but have "
                f"shapes {', '.join(str(x.shape) for x in arrays)}."
            )
        self.loc, self.scale = jnp.asarray(loc), jnp.asarray(scale)
        # With groups, log_weights is (G, K) and `_group` picks a row for each batch element.
        self._group = _group
        super().__init__(batch_shape=self._shape(), validate_args=validate_args)
        if self._validate_args and not _checks.is_traced(log_weights):
            total = np.exp(np.asarray(log_weights)).sum(-1)
            _checks.require(total, lambda x: abs(x - 1) < 1e-3, "exp(log_weights) must sum to 1")

    def _shape(self) -> tuple[int, ...]:
        weights = self.log_weights.shape[:-1] if self._group is None else self._group.shape
        kernels = self.locations.shape[:-1], self.variances.shape[:-1]
        return lax.broadcast_shapes(weights, *kernels, self.loc.shape, self.scale.shape)

    def _standard(self) -> Mixture:
        log_weights = self.log_weights if self._group is None else self.log_weights[self._group]
        return Mixture(log_weights, self.locations, self.variances)

    def _standardise(self, value: ArrayLike) -> Array:
        # An infinite value must not meet `scale`, or the gradient would be NaN.
        infinite = jnp.isinf(value)
        return jnp.where(infinite, value, (jnp.where(infinite, 0, value) - self.loc) / self.scale)

    def _with(self, loc: ArrayLike, scale: ArrayLike, group: Array | None) -> "MultiscaleMixture":
        kernels = self.log_weights, self.locations, self.variances
        return MultiscaleMixture(
            *kernels, loc=loc, scale=scale, validate_args=self._validate_args, _group=group
        )

    def affine(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> "MultiscaleMixture":
        """The law of loc + scale x Y, for a positive `scale`."""
        return self._with(loc + scale * self.loc, scale * self.scale, self._group)

    def select(self, group: ArrayLike) -> "MultiscaleMixture":
        """For a density with `num_groups`, the law of each group number in the array `group`."""
        count = len(self.log_weights)
        if self._group is None or self.batch_shape != (count,):
            raise ValueError("select needs the law that msm.density(..., num_groups=) returns.")
        message = f"group must hold whole numbers from 0 to {count - 1}"
        _checks.require(group, lambda x: np.isin(x, np.arange(count)), message)
        loc, scale = (
            x[jnp.asarray(group)] if x.shape == (count,) else x for x in (self.loc, self.scale)
        )
        return self._with(loc, scale, self._group[jnp.asarray(group)])

    def expand(self, batch_shape: tuple[int, ...]) -> "MultiscaleMixture":
        # NumPyro's own wrapper would hide `affine` and `log_survival`.
        return self._with(jnp.broadcast_to(self.loc, batch_shape), self.scale, self._group)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        standard = self._standard()
        shape = (*self._shape(), standard.locations.shape[-1])
        spread = standard._replace(locations=jnp.broadcast_to(standard.locations, shape))
        return self.loc + self.scale * mixture.sample(key, spread, tuple(sample_shape))

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        return _logpdf(self._standard(), self._standardise(value)) - jnp.log(self.scale)

    def log_interval(self, lower: ArrayLike, upper: ArrayLike) -> Array:
        """log P(lower < Y < upper), accurate for narrow intervals and in the far tails."""
        return mixture.log_interval(
            self._standard(), self._standardise(lower), self._standardise(upper)
        )

    def log_survival(self, value: ArrayLike) -> Array:
        """log P(Y > value)."""
        return self.log_interval(value, jnp.inf)

    def log_cdf(self, value: ArrayLike) -> Array:
        """log P(Y <= value)."""
        return self.log_interval(-jnp.inf, value)

    def cdf(self, value: ArrayLike) -> Array:
        return jnp.exp(self.log_cdf(value))

    def icdf(self, q: ArrayLike) -> Array:
        return self.loc + self.scale * _quantile(self._standard(), q)

    @property
    def mean(self) -> Array:
        return self.loc + self.scale * mixture.mean(self._standard())

    @property
    def variance(self) -> Array:
        return jnp.broadcast_to(self.scale**2 * mixture.variance(self._standard()), self._shape())
