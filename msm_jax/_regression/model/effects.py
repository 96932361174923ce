"""How covariates change a mixture.

With B(x) the columns of a row, and b(x) the first few of each covariate's, kernel k has

    weight    in proportion to pi_k gate(b(x) . gates_k)
    location  B(x) . trend + b(x) . slopes_k + s(x) mu_k,  where log s(x) = B(x) . spread
    variance  s(x)^2 omega_k

Tables have nodes before rows.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from msm_jax._model.kernels import Kernels
from msm_jax._numerics.devices import product
from msm_jax._workarounds import materialise

LEAST_GATE = 1e-3
"""No kernel is ever shut out, which guards the tails and bounds the sampler's rejections."""

_GATE_OFFSET = 1.0
_LARGEST_LOG_SPREAD = 12.0


class Effects(NamedTuple):
    """Coefficients of P shared and Q own columns."""

    trend: Any
    """(..., P)."""
    spread: Any
    """(..., P)."""
    slopes: Any
    """(..., K, Q)."""
    gates: Any
    """(..., K, Q)."""
    follows: Any = None
    """(..., K) booleans, in saved fits whose kernels filled a heap and so ignored the curves."""


class Placement(NamedTuple):
    """A kernel's values at some rows are shift + scale x its own. The arrays broadcast."""

    shift: Array
    log_scale: Array
    inverse_scale: Array

    @classmethod
    def of(cls, centre: Array, log_scale: Array) -> "Placement":
        log_scale = jnp.clip(log_scale, -_LARGEST_LOG_SPREAD, _LARGEST_LOG_SPREAD)
        return cls(centre, log_scale, materialise(jnp.exp(-log_scale)))

    def undo(self, values: Array) -> Array:
        """Return the residuals. Infinite values stay so, with a finite derivative."""
        infinite = jnp.isinf(values)
        residuals = (jnp.where(infinite, 0, values) - self.shift) * self.inverse_scale
        return jnp.where(infinite, values, residuals)

    def log_density(self, kernels: Kernels, location: Array, variance: Array, y: Array) -> Array:
        kernel_table = kernels.in_units(self.undo).kernel_table(location, variance)
        return kernel_table.log_density(self.undo(y)) - self.log_scale

    def apply(self, location: Array, variance: Array) -> tuple[Array, Array]:
        return self.shift + location / self.inverse_scale, variance / self.inverse_scale**2


def predict(coefficients: Array, columns: Array) -> Array:
    """Evaluate curves (..., n) from coefficients (..., P) and columns (P, n)."""
    return product("...p,pn->...n", coefficients, columns)


def gate(predictor: Array) -> Array:
    return LEAST_GATE + (1 - LEAST_GATE) * jax.nn.sigmoid(predictor + _GATE_OFFSET)
