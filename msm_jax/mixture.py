"""One density f(y) = sum_k w_k N(y; mu_k, omega_k), as pure functions.

>>> import jax.numpy as jnp, msm_jax as msm
>>> law = msm.mixture.Mixture(jnp.log(jnp.array([0.5, 0.5])), jnp.array([0.0, 2.0]), jnp.ones(2))
>>> round(float(msm.mixture.quantile(law, 0.5)), 4), float(msm.mixture.variance(law))
(1.0, 2.0)
"""

from msm_jax._model.mixture import (
    Mixture,
    cdf,
    log_interval,
    logpdf,
    logsf,
    mean,
    pdf,
    quantile,
    sample,
    variance,
)

__all__ = [
    "Mixture",
    "cdf",
    "log_interval",
    "logpdf",
    "logsf",
    "mean",
    "pdf",
    "quantile",
    "sample",
    "variance",
]
