"""Convergence checks of a joint density, and its export to ArviZ."""

from typing import Any

import numpy as np

from msm_jax._multivariate.data.table import Variable
from msm_jax._multivariate.posterior import evaluate
from msm_jax._multivariate.posterior.record import JointFit
from msm_jax._posterior import diagnostics, export, summaries
from msm_jax._posterior.diagnostics import Diagnostics

_SHOWN, _RIVALS = 20, 4


def _watched(fit: JointFit) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Return the names, points (80, d) and log densities (draws, 80).

    The points are rows in order along the first principal axis, with their gaps filled, or else
    predictive draws. Data cannot tell where in a rounding cell its mass lies, so f is blurred.
    """
    data, frame, count = fit.data, fit.data.frame, _SHOWN * _RIVALS
    if len(data.values):
        z = frame.guess(data.by_column(Variable.encode, data.middles))[0]
        ranks = ((np.arange(count) + 0.5) / count * len(z)).astype(int)
        rows = np.argsort(z[:, 0], kind="stable")[ranks]
        widths = np.quantile(data.encoded_widths(data.values[rows], data.width[rows]), 0.9, 0)
        names, u = [f"density at row {row}" for row in rows], frame.restore(z[rows])
        x = np.where(
            np.isnan(data.values[rows]), data.by_column(Variable.decode, u), data.middles[rows]
        )
    else:
        u = frame.restore(evaluate.whitened_sample(fit, np.random.default_rng(0), count)[0])
        names, widths = [f"density at point {number}" for number in range(count)], np.zeros(fit.dim)
        x = data.by_column(Variable.decode, u)
    if data.discrete.any():
        # The data say nothing of where in its cell a latent value lies, either.
        width = data.width[rows] if len(data.values) else np.zeros_like(x)
        return names, x, evaluate.of_rows(fit, x, width, lambda logs: logs)
    mixtures, z, offset = evaluate.as_recorded(fit.mixtures(), frame, u, widths)
    slopes = data.by_column(Variable.log_slope, x).sum(1)
    return names, x, evaluate.log_densities(mixtures, z, offset=offset + slopes)


def _most_disputed(fit: JointFit, logs: np.ndarray) -> np.ndarray:
    """Pick, of each four neighbours, the one on which the halves of chains differ most.

    In several dimensions chains may disagree about a small region, which 20 fixed rows would miss.
    """
    traces = fit.by_chain(logs.clip(-1e100))
    means = np.concatenate([half.mean(1) for half in np.array_split(traces, 2, 1) if half.size])
    disputes = means.var(0) / np.maximum(traces.var((0, 1)), 1e-300)
    return disputes.reshape(_SHOWN, _RIVALS).argmax(1) + _RIVALS * np.arange(_SHOWN)


def diagnose(fit: JointFit) -> Diagnostics:
    """Check the density at 20 rows out of 80, and the log likelihood of all 80."""
    diagnostics.require_draws(fit)
    names, x, logs = _watched(fit)
    shown = _most_disputed(fit, logs)
    names, x, own = [names[i] for i in shown], x[shown], logs[:, shown]
    traces = np.exp(own - own.max(0).clip(-1e300))
    if len(fit.data.values):
        names = [*names, diagnostics.LOG_LIKELIHOOD]
        x = np.append(x, np.full((1, fit.dim), np.nan), 0)
        traces = np.append(traces, logs.sum(1, keepdims=True), 1)
    return Diagnostics.of(names, x, fit.by_chain(traces))


def to_arviz(fit: JointFit, log_likelihood: bool) -> Any:
    """Export only label-free quantities, so that R-hat means what it should."""
    _, x, logs = _watched(fit)
    shown = _most_disputed(fit, logs)
    density, rows = fit.by_chain(np.exp(logs[:, shown])), fit.data.values
    values = {"density": density, "mean_scale": export.mean_scales(fit)[:, :, 0]}
    groups = {
        "posterior": values | summaries.hyperparameters(fit),
        "constant_data": {"x": x[shown]},
    }
    dims = {"density": ["point"], "x": ["point", "column"], "y": ["observation"]}
    if log_likelihood and len(rows):
        fit.check_size("The log likelihood", len(rows), export.WITHOUT_LIKELIHOOD)
        groups["log_likelihood"] = {"y": fit.by_chain(evaluate.by_row(fit))}
        groups["observed_data"], dims["table"] = {"table": rows}, ["observation", "column"]
    return export.from_groups(groups, {"column": list(map(str, fit.data.names))}, dims)
