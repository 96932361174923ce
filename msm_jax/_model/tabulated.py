"""Any continuous law as a base measure, held as a table of its quantiles.

A sweep needs G0's quantiles and density thousands of times, and NumPyro's are slow or missing for
most families. The table is a law in its own right, so the sampler is exact for it, and its
quantiles are within 0.002 sd of the given law's. Past the table's ends, a tail is exponential.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpyro.distributions import Distribution, biject_to
from scipy.special import expit, ndtri

from msm_jax._numerics import checks, devices, roots

_LOGITS = np.linspace(-12, 12, 1025)
_STEP = float(_LOGITS[1] - _LOGITS[0])
_QUARTILE = np.searchsorted(_LOGITS, np.log(3))
_QUARTILE_IN_SDS = float(ndtri(expit(_LOGITS[_QUARTILE])))

_TILT = 3e-4
"""The share of a straight line in the table, which keeps its knots apart at a pole of the law."""


class Tabulated(NamedTuple):
    """The law of Z = (X - median) / sd, for a robust sd. It is linear in the logit of the level."""

    knots: Float[Array, "*B 1025"]
    ends: Float[Array, "*B 2"]
    """Of the support."""

    def at_logits(self, logits: Float[Array, "*n"]) -> Float[Array, "*n"]:
        place = (logits - float(_LOGITS[0])) / _STEP
        piece = jnp.clip(jnp.floor(place), 0, len(_LOGITS) - 2).astype(jnp.int32)
        start, rise = self._piece(piece)
        return jnp.clip(start + rise * (place - piece), *self.ends.astype(logits.dtype))

    def logits(self, z: Float[Array, "*n"]) -> tuple[Float[Array, "*n"], Float[Array, "*n"]]:
        """Return the inverse of `at_logits`, and the slope of that."""
        piece = jnp.searchsorted(self.knots[1:-1], z, method="scan_unrolled")
        start, rise = self._piece(piece)
        return float(_LOGITS[0]) + _STEP * (piece + (z - start) / rise), rise / _STEP

    def _piece(self, piece: Array) -> tuple[Array, Array]:
        knots = jnp.asarray(self.knots)
        return knots[piece], jnp.maximum(knots[piece + 1] - knots[piece], 1e-9)

    def quantile(self, level: Float[Array, "*n"]) -> Float[Array, "*n"]:
        return self.at_logits(jnp.log(level) - jnp.log1p(-level))

    def log_density(self, z: Float[Array, "*n"]) -> Float[Array, "*n"]:
        (logits, slope), rounding = self.logits(z), 1e-5 * (1 + jnp.abs(z))
        inside = (z >= self.ends[0] - rounding) & (z <= self.ends[1] + rounding)
        logs = jax.nn.log_sigmoid(logits) + jax.nn.log_sigmoid(-logits) - jnp.log(slope)
        return jnp.where(inside, logs, -jnp.inf)


def of(law: Distribution) -> tuple[Any, Any, Tabulated]:
    """Return a law's median, its robust variance, and its table. They are NumPy's unless traced."""
    if law.event_shape or law.support.is_discrete:
        raise TypeError(f"base must be a continuous law of one number, not a {type(law).__name__}.")
    try:
        if checks.is_traced(law):
            x, finite = _quantiles(law)
            return _standardised(x, finite, jnp)
        with jax.core.eval_context(), jax.enable_x64(True), devices.on_the_cpu():
            exact = jax.tree.map(lambda x: np.asarray(x, np.float64), law)
            found = _standardised(*jax.device_get(_quantiles(exact)))
    except NotImplementedError:
        raise TypeError(f"base must have a cdf, which {type(law).__name__} lacks.") from None
    checks.require(found[2].knots, np.isfinite, "base must have finite quantiles that differ")
    return found


def mapped(
    centre: Any, variance: Any, table: Tabulated, function: Callable
) -> tuple[Any, Any, Tabulated]:
    """Return `of` for the law of an increasing function of X, in NumPy."""
    knots, ends = (function(centre + np.sqrt(variance) * np.asarray(x, float)) for x in table)
    if not np.isfinite(knots).all():
        raise ValueError("base has mass where the transform is not defined, as below 0 for a log.")
    return _standardised(knots, np.isfinite(table.ends) & np.isfinite(ends), tilt=0)


@jax.jit
def _quantiles(law: Distribution) -> tuple[Any, Any]:
    """Return the (*B, 1025) quantiles, and (*B, 2) flags of the support's finite ends."""
    shape, support = law.batch_shape, law.support
    levels = jnp.asarray(expit(_LOGITS)).reshape(-1, *[1] * len(shape)) + jnp.zeros(shape)
    fixed = lax.stop_gradient(law)
    onto = biject_to(fixed.support)
    x = onto(roots.by_halving(lambda free: fixed.cdf(onto(free)), levels))
    # This adds zero to each quantile, and the implicit function's derivative to its tangent.
    levels, slopes = law.cdf(x), jnp.clip(jnp.nan_to_num(jnp.exp(fixed.log_prob(x))), 1e-20, 1e20)
    x -= (levels - lax.stop_gradient(levels)) / slopes
    finite = [
        jnp.isfinite(getattr(support, f"{side}_bound", jnp.inf)) for side in ("lower", "upper")
    ]
    return jnp.moveaxis(lax.cummax(x), 0, -1), jnp.stack(
        [jnp.broadcast_to(x, shape) for x in finite], -1
    )


def _standardised(
    x: Any, finite: Any, xp: Any = np, tilt: float = _TILT
) -> tuple[Any, Any, Tabulated]:
    median = x[..., len(_LOGITS) // 2]
    sd = (x[..., _QUARTILE] - x[..., -1 - _QUARTILE]) / (2 * _QUARTILE_IN_SDS)
    with np.errstate(all="ignore"):
        z = (x - median[..., None]) / sd[..., None]
    low, high = xp.maximum(z[..., :1], -3), xp.minimum(z[..., -1:], 3)
    z += tilt * (low + (high - low) * np.linspace(0, 1, len(_LOGITS)) - z)
    ends = xp.where(finite, z[..., :: len(_LOGITS) - 1], xp.asarray([-np.inf, np.inf]))
    return median[()], (sd**2)[()], Tabulated(z, ends)
