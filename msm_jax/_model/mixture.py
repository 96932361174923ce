"""One mixture of normals. `msm_jax.mixture` gives the conventions."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp, ndtri
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray

from msm_jax._numerics import roots
from msm_jax._numerics.special import normal_log_mass, normal_logpdf


class Mixture(NamedTuple):
    """A mixture holds arrays of shape (..., K). Points broadcast against the leading axes.

    Examples:
        >>> law = Mixture(jnp.log(jnp.array([0.5, 0.5])), jnp.array([0.0, 2.0]), jnp.ones(2))

        The examples of the functions go on from this one.
    """

    log_weights: Float[Array, "... K"]
    locations: Float[Array, "... K"]
    variances: Float[Array, "... K"]


def _against_nodes(mixture: Mixture, x: ArrayLike) -> Float[Array, "... 1"]:
    return jnp.asarray(x, jnp.result_type(mixture.locations, x))[..., None]


def _log_mix(mixture: Mixture, log_terms: Float[Array, "... K"]) -> Float[Array, "..."]:
    """Return log sum_k w_k exp(term_k), with a finite gradient even when it is -inf."""
    terms = mixture.log_weights + log_terms
    nothing = jnp.all(terms == -jnp.inf, axis=-1)
    return jnp.where(nothing, -jnp.inf, logsumexp(jnp.where(nothing[..., None], 0, terms), -1))


def logpdf(mixture: Mixture, x: ArrayLike) -> Float[Array, "..."]:
    """Return log f(x).

    Examples:
        >>> round(float(logpdf(law, 1.0)), 2)
        -1.42
    """
    sds = jnp.sqrt(mixture.variances)
    return _log_mix(mixture, normal_logpdf(_against_nodes(mixture, x), mixture.locations, sds))


def pdf(mixture: Mixture, x: ArrayLike) -> Float[Array, "..."]:
    """Return f(x).

    Examples:
        >>> round(float(pdf(law, 1.0)), 2)
        0.24
    """
    return jnp.exp(logpdf(mixture, x))


def log_interval(mixture: Mixture, lower: ArrayLike, upper: ArrayLike) -> Float[Array, "..."]:
    """Return log P(lower < Y < upper), which is accurate for narrow intervals and far tails.

    Examples:
        >>> round(float(jnp.exp(log_interval(law, 0.0, 2.0))), 2)
        0.48
    """
    ends = _against_nodes(mixture, lower), _against_nodes(mixture, upper)
    masses = normal_log_mass(*ends, mixture.locations, jnp.sqrt(mixture.variances))
    return jnp.minimum(_log_mix(mixture, masses), 0)


def cdf(mixture: Mixture, x: ArrayLike) -> Float[Array, "..."]:
    """Return P(Y <= x).

    Examples:
        >>> round(float(cdf(law, 1.0)), 2)
        0.5
    """
    return jnp.exp(log_interval(mixture, -jnp.inf, x))


def logsf(mixture: Mixture, x: ArrayLike) -> Float[Array, "..."]:
    """Return log P(Y > x).

    Examples:
        >>> round(float(logsf(law, 22.0)))
        -205
    """
    return log_interval(mixture, x, jnp.inf)


def quantile(mixture: Mixture, q: ArrayLike) -> Float[Array, "..."]:
    """Return the x with P(Y <= x) = q. It is differentiable in the mixture and in q.

    Examples:
        >>> round(float(quantile(law, 0.5)), 2)
        1.0
    """
    level = _against_nodes(mixture, q)[..., 0]
    inside = (level > 0) & (level < 1)
    safe = jnp.where(inside, level, 0.5)
    from_above = safe > 0.5
    log_level = jnp.where(from_above, jnp.log1p(-safe), jnp.log(safe))

    def logs(law: Mixture, x: Array) -> tuple[Array, Array]:
        ends = jnp.where(from_above, x, -jnp.inf), jnp.where(from_above, jnp.inf, x)
        return log_interval(law, *ends), logpdf(law, x)

    # The root lies between the kernels' own quantiles.
    own = mixture.locations + jnp.sqrt(mixture.variances) * ndtri(safe[..., None])
    fixed, own, goal = lax.stop_gradient((mixture, own, log_level))
    start, bracket = (jnp.exp(fixed.log_weights) * own).sum(-1), (own.min(-1), own.max(-1))
    root = roots.tail_point(partial(logs, fixed), goal, from_above, bracket, start)
    log_tail, log_density = logs(mixture, root)
    residual = jnp.where(from_above, log_level - log_tail, log_tail - log_level)
    slope = jnp.maximum(lax.stop_gradient(jnp.exp(log_density - log_tail)), 1e-18)
    # This adds zero to the root, and the implicit function's derivative to its tangent.
    root -= (residual - lax.stop_gradient(residual)) / slope
    limit = jnp.where(level == 0, -jnp.inf, jnp.where(level == 1, jnp.inf, jnp.nan))
    return jnp.where(inside, root, limit)


def mean(mixture: Mixture) -> Float[Array, "..."]:
    """Return the mean of Y.

    Examples:
        >>> round(float(mean(law)), 2)
        1.0
    """
    return jnp.sum(jnp.exp(mixture.log_weights) * mixture.locations, -1)


def variance(mixture: Mixture) -> Float[Array, "..."]:
    """Return the variance of Y.

    Examples:
        >>> round(float(variance(law)), 2)
        2.0
    """
    offsets = mixture.locations - mean(mixture)[..., None]
    return jnp.sum(jnp.exp(mixture.log_weights) * (mixture.variances + offsets**2), -1)


def sample(key: PRNGKeyArray, mixture: Mixture, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
    """Make independent draws, of shape `shape` followed by the mixture's leading axes.

    Examples:
        >>> sample(jax.random.key(0), law, (5,)).shape
        (5,)
    """
    log_weights, locations, variances = jnp.broadcast_arrays(*mixture)
    node_key, noise_key = jax.random.split(key)
    full = (*shape, *locations.shape[:-1])
    cumulative = jnp.cumsum(jnp.exp(log_weights), -1)
    u = jax.random.uniform(node_key, full, locations.dtype) * cumulative[..., -1]
    node = jnp.sum(cumulative[..., :-1] <= u[..., None], -1)

    def at_node(values: Array) -> Array:
        return jnp.take_along_axis(values[(None,) * len(shape)], node[..., None], -1)[..., 0]

    noise = jax.random.normal(noise_key, full, locations.dtype)
    return at_node(locations) + jnp.sqrt(at_node(variances)) * noise
