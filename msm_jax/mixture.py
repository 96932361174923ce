"""One density f(y) = sum_k w_k N(y; mu_k, omega_k), as pure functions."""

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
