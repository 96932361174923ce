"""The law of a mixture's values that were seen only within a range."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from msm_jax._data.reading import inputs
from msm_jax._numerics import checks, variates
from msm_jax._numerics.special import normal_log_mass
from msm_jax._numpyro import private
from msm_jax._numpyro.distributions.recorded import Bracketed, Rounded


class Truncated(Distribution):
    """Y given that it lies between `low` and `high`. `affine` moves those ends along with Y."""

    pytree_data_fields = ("law", "low", "high")
    pytree_aux_fields = ("_closed",)

    def __init__(self, law: Any, low: ArrayLike | None, high: ArrayLike | None) -> None:
        given = ((low, -np.inf), (high, np.inf))
        ends = [np.float64(open_end) if end is None else end for end, open_end in given]
        if not checks.is_traced(ends):
            below = np.asarray(ends[0]) < np.asarray(ends[1])
            inputs.refuse_where(
                "low", ~below.ravel(), "missing or too high", "It must lie below high."
            )
        # An end that may be infinite cannot bound the support, or no latent site could reach it.
        self._closed = tuple(checks.is_traced(x) or bool(np.isfinite(x).all()) for x in ends)
        self.low, self.high = (jnp.asarray(end, float) for end in ends)
        shape = lax.broadcast_shapes(law.batch_shape, self.low.shape, self.high.shape)
        self.law = law if shape == law.batch_shape else law.expand(shape)
        super().__init__(shape, validate_args=law._validate_args)

    def _ends(self) -> tuple[Array, Array]:
        return self.law._lined_up(self.low), self.law._lined_up(self.high)

    def _of(self, law: Any, move: Callable[[Array], Any] = lambda end: end) -> "Truncated":
        low, high = (
            jnp.where(jnp.isinf(end), end, move(jnp.where(jnp.isinf(end), 0, end)))
            for end in self._ends()
        )
        moved = Truncated(law, low, high)
        moved._closed = self._closed
        return moved

    def _lined_up(self, x: Array) -> Array:
        return self.law._lined_up(x)

    def _flattened(self) -> "Truncated":
        return self._of(self.law._flattened())

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        low, high = self._ends()
        if all(self._closed):
            return constraints.interval(low, high)
        if any(self._closed):
            return (
                constraints.greater_than_eq(low)
                if self._closed[0]
                else constraints.less_than_eq(high)
            )
        return constraints.real

    def affine(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> "Truncated":
        """Return the law of loc + scale x Y."""
        return self._of(self.law.affine(loc, scale), lambda end: loc + scale * end)

    def select(self, group: ArrayLike) -> "Truncated":
        """Return the law of each group number in `group`, for a density with `num_groups`."""
        return self._of(self.law.select(group), lambda end: end[group] if end.ndim else end)

    def truncated(self, low: ArrayLike | None = None, high: ArrayLike | None = None) -> "Truncated":
        """Return the law of Y within both ranges."""
        (least, most), other = self._ends(), Truncated(self.law, low, high)
        both = Truncated(self.law, jnp.maximum(least, other.low), jnp.minimum(most, other.high))
        both._closed = tuple(map(max, self._closed, other._closed))
        return both

    def rounded(self, width: ArrayLike) -> Rounded:
        """Return the law of Y rounded to cells of this width."""
        return Rounded(self._flattened(), width)

    def intervals(self) -> Bracketed:
        """Return the law of Y known only by its two ends, which are on the last axis."""
        return Bracketed(self._flattened())

    def expand(self, batch_shape: tuple[int, ...]) -> "Truncated":
        return self._of(self.law.expand(batch_shape))

    def _given_range(self, logs: Array, possible: ArrayLike) -> Array:
        return jnp.where(possible, logs - self.law.log_interval(*self._ends()), -jnp.inf)

    def log_prob(self, value: ArrayLike) -> Array:
        low, high = self._ends()
        return self._given_range(self.law.log_prob(value), (value >= low) & (value <= high))

    def _log_span(self, lower: Array, upper: Array) -> Array:
        start, end = jnp.maximum(lower, self._ends()[0]), jnp.minimum(upper, self._ends()[1])
        possible = jnp.where(lower == upper, start == end, start < end)
        return self._given_range(self.law._log_span(start, jnp.maximum(start, end)), possible)

    def log_interval(self, lower: ArrayLike, upper: ArrayLike) -> Array:
        """Return log P(lower < Y < upper)."""
        ends = (jnp.clip(end, *self._ends()) for end in (lower, upper))
        return self._given_range(self.law.log_interval(*ends), True)

    def log_survival(self, value: ArrayLike) -> Array:
        """Return log P(Y > value)."""
        return self.log_interval(value, jnp.inf)

    def log_cdf(self, value: ArrayLike) -> Array:
        """Return log P(Y <= value)."""
        return self.log_interval(-jnp.inf, value)

    def cdf(self, value: ArrayLike) -> Array:
        return jnp.exp(self.log_cdf(value))

    def icdf(self, q: ArrayLike) -> Array:
        low, high = self._ends()
        levels = self.law.cdf(low) + q * jnp.exp(self.law.log_interval(low, high))
        return jnp.clip(self.law.icdf(jnp.minimum(levels, 1)), low, high)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        # By way of the kernels, since inverting the cdf fails for a range far out in a tail.
        (log_weights, means, variances), (loc, scale) = self.law._standard(), self.law._units()
        means, sds = (
            loc[..., None] + scale[..., None] * means,
            scale[..., None] * jnp.sqrt(variances),
        )
        (low, high), (node_key, value_key) = self._ends(), jax.random.split(key)
        logs = log_weights + normal_log_mass(low[..., None], high[..., None], means, sds)
        shape = (*sample_shape, *logs.shape[:-1])
        nodes = jax.random.categorical(node_key, logs, shape=shape)[..., None]
        mean, sd = (
            jnp.take_along_axis(jnp.broadcast_to(x, shape + logs.shape[-1:]), nodes, -1)[..., 0]
            for x in (means, sds)
        )
        given = jnp.broadcast_arrays(mean, sd, low, high)
        return variates.truncated_normal(variates.seed_from(value_key), *given)


private.after_scan(Truncated, Truncated._flattened)
