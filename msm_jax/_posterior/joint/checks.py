"""Convergence checks of a joint density, and its export to ArviZ."""

from typing import Any

import numpy as np

from msm_jax._posterior import diagnostics, export, summaries
from msm_jax._posterior.diagnostics import Diagnostics
from msm_jax._posterior.joint import evaluate
from msm_jax._posterior.joint.record import JointFit

_WATCHED = 20
_SUMMED = 4 * _WATCHED


def _watched(fit: JointFit) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Names, points (m, d) and log densities (draws, m). The first `_WATCHED` are shown.

    The points are rows spread along the first principal axis, with their gaps filled, or else
    predictive draws. Data cannot tell where in a rounding cell its mass lies, so f is blurred.
    """
    data, frame = fit.data, fit.data.frame
    if len(data.values):
        z = frame.guess(data.middles)[0]
        ranks = ((np.arange(_SUMMED) + 0.5) / _SUMMED * len(z)).astype(int)
        rows = (
            np.argsort(z[:, 0], kind="stable")[ranks].reshape(_WATCHED, -1).T[[1, 0, 2, 3]].ravel()
        )
        x = np.where(np.isnan(data.values[rows]), frame.restore(z[rows]), data.middles[rows])
        names, widths = [f"density at row {row}" for row in rows], data.width[rows].max(0)
    else:
        x, widths = evaluate.sample(fit, np.random.default_rng(0), _WATCHED), np.zeros(fit.dim)
        names = [f"density at point {number}" for number in range(_WATCHED)]
    mixtures, z, offset = evaluate.as_recorded(fit.mixtures(), frame, x, widths)
    return names, x, evaluate.log_densities(mixtures, z, offset=offset)


def diagnose(fit: JointFit) -> Diagnostics:
    """Of the density at 20 rows, and of the log likelihood of those and 60 more."""
    diagnostics.require_draws(fit)
    names, x, logs = _watched(fit)
    shown = logs[:, :_WATCHED]
    names, x, traces = names[:_WATCHED], x[:_WATCHED], np.exp(shown - shown.max(0).clip(-1e300))
    if len(fit.data.values):
        names, x = [*names, "log likelihood"], np.append(x, np.full((1, fit.dim), np.nan), 0)
        traces = np.append(traces, logs.sum(1, keepdims=True), 1)
    return Diagnostics(tuple(names), x, *diagnostics.r_hat_and_ess(fit.by_chain(traces)))


def to_arviz(fit: JointFit, log_likelihood: bool) -> Any:
    """Only label-free quantities go in, so that R-hat means what it should."""
    _, x, logs = _watched(fit)
    density, rows = fit.by_chain(np.exp(logs[:, :_WATCHED])), fit.data.values
    values = {"density": density, "mean_scale": export.mean_scales(fit)[:, :, 0]}
    groups = {
        "posterior": values | summaries.hyperparameters(fit),
        "constant_data": {"x": x[:_WATCHED]},
    }
    dims = {"density": ["point"], "x": ["point", "column"], "y": ["observation"]}
    if log_likelihood and len(rows):
        fit.check_size("The log likelihood", len(rows), export.WITHOUT_LIKELIHOOD)
        groups["log_likelihood"] = {"y": fit.by_chain(evaluate.by_row(fit))}
        groups["observed_data"], dims["table"] = {"table": rows}, ["observation", "column"]
    return export.from_groups(groups, {"column": list(map(str, fit.data.names))}, dims)
