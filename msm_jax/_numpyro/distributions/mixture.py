"""One multiscale mixture as a NumPyro distribution."""

import operator
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from msm_jax._model import mixture
from msm_jax._model.mixture import Mixture
from msm_jax._numerics import checks
from msm_jax._numerics.special import normal_log_span
from msm_jax._numpyro import private
from msm_jax._numpyro.distributions.recorded import Bracketed, Rounded
from msm_jax._numpyro.distributions.truncated import Truncated

_logpdf = jax.jit(mixture.logpdf)
_quantile = jax.jit(mixture.quantile)

_NEEDS_KERNELS = (
    "MultiscaleMixture needs log_weights, locations and variances. LocScaleReparam leaves them "
    "out, so it cannot rebuild this law. Remove it from the site: MSMGibbs needs none. For NUTS, "
    "draw from the law itself, and compute loc + scale x value in the model."
)


def standardise(value: ArrayLike, loc: ArrayLike, scale: ArrayLike) -> Array:
    # An infinite value must not meet `scale`, or the gradient would be NaN.
    infinite = jnp.isinf(value)
    return jnp.where(infinite, value, (jnp.where(infinite, 0, value) - loc) / scale)


def span_log_factor(lower: Array, upper: Array, scale: Array) -> Array:
    """Complete `normal_log_span` of standardised ends to a log probability or density."""
    unbounded = jnp.isinf(lower) | jnp.isinf(upper)
    length = jnp.where(unbounded | (lower == upper), 1, upper - lower)
    return jnp.where(unbounded, 0, jnp.log(length) - jnp.log(scale))


class MultiscaleMixture(Distribution):
    """The law of loc + scale x e, for e from sum_k w_k N(locations_k, variances_k).

    `msm.density` returns one; build one directly for a known density.

    Args:
        log_weights: (..., K), whose exponentials sum to 1. A weight of zero is `-inf`.
        locations: (..., K).
        variances: (..., K).
        loc: Broadcasts against the leading axes, as `scale` does.

    Examples:
        >>> law = MultiscaleMixture(np.log([0.5, 0.5]), [-1.0, 1.0], [1.0, 1.0])

        The examples of the methods go on from this one.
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
    pytree_aux_fields = ("_ranks", "_listener")

    def __init__(
        self,
        log_weights: ArrayLike | None = None,
        locations: ArrayLike | None = None,
        variances: ArrayLike | None = None,
        *,
        loc: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        validate_args: bool | None = None,
        _group: Array | None = None,
        _listener: Callable | None = None,
    ) -> None:
        if log_weights is None or locations is None or variances is None:
            raise TypeError(_NEEDS_KERNELS)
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
        self._group, self._listener = _group, _listener
        weights = self.log_weights.shape[:-1] if _group is None else _group.shape
        kernels = self.locations.shape[:-1], self.variances.shape[:-1]
        shape = lax.broadcast_shapes(weights, *kernels, self.loc.shape, self.scale.shape)
        self._ranks = self.locations.ndim, len(shape)
        super().__init__(batch_shape=shape, validate_args=validate_args)
        if self._validate_args and not checks.is_traced(log_weights):
            total = np.exp(np.asarray(log_weights)).sum(-1)
            checks.require(total, lambda x: abs(x - 1) < 1e-3, "exp(log_weights) must sum to 1")

    def _arrays(self) -> tuple[Array, Array, Array]:
        return self.log_weights, self.locations, self.variances

    def _stacked_axes(self) -> int:
        """Count the axes that `scan` or `vmap` put in front of every array."""
        return max(self.locations.ndim - self._ranks[0], 0)

    def _lined_up(self, x: Array, event_dim: int = 0) -> Array:
        """Return one of this law's arrays, with any stacked axes in front of the whole batch."""
        if not (lead := self._stacked_axes()):
            return x
        missing = lead + self._ranks[1] + event_dim - x.ndim
        return x.reshape(x.shape[:lead] + (1,) * missing + x.shape[lead:])

    def _standard(self) -> Mixture:
        log_weights = self.log_weights
        if self._group is not None:
            rows: Callable = operator.getitem
            for _ in range(self._stacked_axes()):
                rows = jax.vmap(rows)
            log_weights = rows(log_weights, self._group)
        arrays = log_weights, self.locations, self.variances
        return Mixture(*(self._lined_up(x, 1) for x in arrays))

    def _units(self) -> tuple[Array, Array]:
        return self._lined_up(self.loc), self._lined_up(self.scale)

    def _flattened(self) -> "MultiscaleMixture":
        """Return the same law, with any stacked axes made part of its batch."""
        if not self._stacked_axes():
            return self
        loc, scale = self._units()
        return MultiscaleMixture(
            *self._standard(), loc=loc, scale=scale, validate_args=False, _listener=self._listener
        )

    def _shape(self) -> tuple[int, ...]:
        kernels = (x.shape[:-1] for x in self._standard())
        return lax.broadcast_shapes(*kernels, *(x.shape for x in self._units()))

    def _with(self, loc: ArrayLike, scale: ArrayLike, group: Array | None) -> "MultiscaleMixture":
        return MultiscaleMixture(
            *self._arrays(),
            loc=loc,
            scale=scale,
            validate_args=self._validate_args,
            _group=group,
            _listener=self._listener,
        )

    def _heard(self, lower: ArrayLike, upper: ArrayLike | None, logs: Array) -> Array:
        """Return the log probabilities of some values or spans, and tell any sampler of them."""
        return logs if self._listener is None else self._listener(self, lower, upper, logs)

    def affine(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> "MultiscaleMixture":
        """Return the law of loc + scale x Y, for a positive `scale`.

        Examples:
            >>> float(law.affine(loc=3.0, scale=2.0).variance)
            8.0
        """
        law = self._flattened()
        return law._with(loc + scale * law.loc, scale * law.scale, law._group)

    def select(self, group: ArrayLike) -> "MultiscaleMixture":
        """Return the law of each group number in `group`, for a density with `num_groups`.

        Examples:
            >>> import msm_jax as msm, numpyro
            >>> with numpyro.handlers.seed(rng_seed=0):
            ...     laws = msm.density("errors", msm.Prior(depth=3), num_groups=2)
            >>> laws.select(np.array([0, 0, 1])).batch_shape
            (3,)
        """
        count = len(self.log_weights)
        if self._group is None or self.batch_shape != (count,):
            raise ValueError(
                "select needs the law that msm.density(..., num_groups=) returns. Call it before "
                "giving each observation its own loc, scale or width."
            )
        message = f"group must hold whole numbers from 0 to {count - 1}"
        checks.require(group, lambda x: np.isin(x, np.arange(count)), message)
        rows = jnp.asarray(group)
        loc, scale = (x[rows] if x.shape == (count,) else x for x in (self.loc, self.scale))
        if checks.is_traced(group):
            # It cannot be checked, and indexing would clamp a bad number in silence.
            loc = jnp.where((rows >= 0) & (rows < count), loc, jnp.nan)
        return self._with(loc, scale, self._group[rows])

    def rounded(self, width: ArrayLike) -> Rounded:
        """Return the law of Y rounded to cells of this width, in the units of the data.

        A value is the centre of its cell, and its log probability is that of the cell. `width`
        broadcasts against the batch, and 0 means exact. Draws are multiples of `width`.

        Examples:
            >>> round(float(jnp.exp(law.rounded(2.0).log_prob(0.0))), 2)
            0.48
        """
        return Rounded(self._flattened(), width)

    def intervals(self) -> Bracketed:
        """Return the law of Y known only by its two ends, which are on the last axis.

        Equal ends mean an exact value, and an end may be infinite. Draws are exact.

        Examples:
            >>> round(float(jnp.exp(law.intervals().log_prob(jnp.array([0, jnp.inf])))), 2)
            0.5
        """
        return Bracketed(self._flattened())

    def truncated(self, low: ArrayLike | None = None, high: ArrayLike | None = None) -> Truncated:
        """Return the law of Y given that low < Y < high, as under delayed entry or a flux limit.

        Either end may be None or infinite, and broadcasts against the batch. `rounded` and
        `intervals` can follow.

        Raises:
            ValueError: If an end is missing, or `low` is not below `high`.

        Examples:
            >>> round(float(law.truncated(0.0).cdf(1.0)), 2)
            0.48
        """
        return Truncated(self._flattened(), low, high)

    def expand(self, batch_shape: tuple[int, ...]) -> "MultiscaleMixture":
        # NumPyro's own wrapper would hide `affine` and `log_survival`.
        law = self._flattened()
        return law._with(jnp.broadcast_to(law.loc, batch_shape), law.scale, law._group)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        standard, (loc, scale) = self._standard(), self._units()
        shape = (*self._shape(), standard.locations.shape[-1])
        spread = standard._replace(locations=jnp.broadcast_to(standard.locations, shape))
        return loc + scale * mixture.sample(key, spread, tuple(sample_shape))

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        loc, scale = self._units()
        logs = _logpdf(self._standard(), standardise(value, loc, scale)) - jnp.log(scale)
        return self._heard(value, None, logs)

    def _log_span(self, lower: Array, upper: Array) -> Array:
        """Return `log_interval`, or `log_prob` at equal ends, for the cost of one of them."""
        standard, (loc, scale) = self._standard(), self._units()
        ends = (standardise(end, loc, scale)[..., None] for end in (lower, upper))
        kernels = normal_log_span(*ends, standard.locations, jnp.sqrt(standard.variances))
        mixed = jax.nn.logsumexp(standard.log_weights + kernels, -1)
        return self._heard(lower, upper, mixed + span_log_factor(lower, upper, scale))

    def log_interval(self, lower: ArrayLike, upper: ArrayLike) -> Array:
        """Return log P(lower < Y < upper), which is accurate for narrow intervals and far out.

        Examples:
            >>> round(float(jnp.exp(law.log_interval(-1.0, 1.0))), 2)
            0.48
        """
        ends = (standardise(end, *self._units()) for end in (lower, upper))
        return self._heard(lower, upper, mixture.log_interval(self._standard(), *ends))

    def log_survival(self, value: ArrayLike) -> Array:
        """Return log P(Y > value).

        Examples:
            >>> round(float(law.log_survival(21.0)))
            -205
        """
        return self.log_interval(value, jnp.inf)

    def log_cdf(self, value: ArrayLike) -> Array:
        """Return log P(Y <= value).

        Examples:
            >>> round(float(law.log_cdf(-21.0)))
            -205
        """
        return self.log_interval(-jnp.inf, value)

    def cdf(self, value: ArrayLike) -> Array:
        return jnp.exp(self.log_cdf(value))

    def icdf(self, q: ArrayLike) -> Array:
        loc, scale = self._units()
        return loc + scale * _quantile(self._standard(), q)

    @property
    def mean(self) -> Array:
        loc, scale = self._units()
        return loc + scale * mixture.mean(self._standard())

    @property
    def variance(self) -> Array:
        variance = self._units()[1] ** 2 * mixture.variance(self._standard())
        return jnp.broadcast_to(variance, self._shape())


private.after_scan(MultiscaleMixture, MultiscaleMixture._flattened)
