"""One mixture of normals. `msm_jax.mixture` gives the conventions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp
from jax.typing import ArrayLike

from msm_jax._numerics.special import normal_log_mass, normal_logpdf


class Mixture(NamedTuple):
    """Arrays of shape (..., K). Points broadcast against the leading axes."""

    log_weights: Array
    locations: Array
    variances: Array


def _against_nodes(mixture: Mixture, x: ArrayLike) -> Array:
    return jnp.asarray(x, jnp.result_type(mixture.locations, x))[..., None]


def _log_mix(mixture: Mixture, log_terms: Array) -> Array:
    """log sum_k w_k exp(term_k), with a finite gradient even when it is -inf."""
    terms = mixture.log_weights + log_terms
    nothing = jnp.all(terms == -jnp.inf, axis=-1)
    return jnp.where(nothing, -jnp.inf, logsumexp(jnp.where(nothing[..., None], 0, terms), -1))


def logpdf(mixture: Mixture, x: ArrayLike) -> Array:
    """log f(x)."""
    sds = jnp.sqrt(mixture.variances)
    return _log_mix(mixture, normal_logpdf(_against_nodes(mixture, x), mixture.locations, sds))


def pdf(mixture: Mixture, x: ArrayLike) -> Array:
    """f(x)."""
    return jnp.exp(logpdf(mixture, x))


def log_interval(mixture: Mixture, lower: ArrayLike, upper: ArrayLike) -> Array:
    """log P(lower < Y < upper), accurate for narrow intervals and far tails."""
    ends = _against_nodes(mixture, lower), _against_nodes(mixture, upper)
    masses = normal_log_mass(*ends, mixture.locations, jnp.sqrt(mixture.variances))
    return jnp.minimum(_log_mix(mixture, masses), 0)


def cdf(mixture: Mixture, x: ArrayLike) -> Array:
    """P(Y <= x)."""
    return jnp.exp(log_interval(mixture, -jnp.inf, x))


def logsf(mixture: Mixture, x: ArrayLike) -> Array:
    """log P(Y > x)."""
    return log_interval(mixture, x, jnp.inf)


def quantile(mixture: Mixture, q: ArrayLike) -> Array:
    """The x with P(Y <= x) = q, by bisection. Differentiable in the mixture and in q."""
    level = _against_nodes(mixture, q)[..., 0]
    inside = (level > 0) & (level < 1)
    safe = jnp.where(inside, level, 0.5)
    upper_half = safe > 0.5

    def excess(x: Array) -> Array:
        ends = jnp.where(upper_half, x, -jnp.inf), jnp.where(upper_half, jnp.inf, x)
        log_tail = log_interval(mixture, *ends)
        return jnp.where(upper_half, jnp.log1p(-safe) - log_tail, log_tail - jnp.log(safe))

    # The root lies between the kernels' own quantiles.
    candidates = mixture.locations + jnp.sqrt(mixture.variances) * jax.scipy.special.ndtri(
        safe[..., None]
    )
    shape = jnp.broadcast_shapes(candidates.shape, mixture.log_weights.shape)
    candidates = lax.stop_gradient(jnp.broadcast_to(candidates, shape))

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        past = lax.stop_gradient(excess(middle)) > 0
        return jnp.where(past, bracket[0], middle), jnp.where(past, middle, bracket[1])

    steps = 8 * level.dtype.itemsize + 32
    root, _ = lax.fori_loop(0, steps, halve, (candidates.min(-1), candidates.max(-1)))
    residual, slope = jax.jvp(excess, (root,), (jnp.ones_like(root),))
    slope = jnp.maximum(lax.stop_gradient(slope), 1e-18)
    # Adds zero to the root, and the implicit function's derivative to its tangent.
    root -= (residual - lax.stop_gradient(residual)) / slope
    limit = jnp.where(level == 0, -jnp.inf, jnp.where(level == 1, jnp.inf, jnp.nan))
    return jnp.where(inside, root, limit)


def mean(mixture: Mixture) -> Array:
    """E Y."""
    return jnp.sum(jnp.exp(mixture.log_weights) * mixture.locations, -1)


def variance(mixture: Mixture) -> Array:
    """Var Y."""
    offsets = mixture.locations - mean(mixture)[..., None]
    return jnp.sum(jnp.exp(mixture.log_weights) * (mixture.variances + offsets**2), -1)


def sample(key: Array, mixture: Mixture, shape: tuple[int, ...] = ()) -> Array:
    """Independent draws, of shape `shape` followed by the mixture's leading axes."""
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
