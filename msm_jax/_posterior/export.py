"""Export a fit to ArviZ."""

from typing import Any

import numpy as np

from msm_jax._numerics import binary_tree
from msm_jax._posterior import diagnostics, scores, summaries
from msm_jax._posterior.fit import Fit
from msm_jax._posterior.record import Record
from msm_jax._workarounds import arviz_from_dict

WITHOUT_LIKELIHOOD = "Pass log_likelihood=False; lpml and waic work at any size."


def mean_scales(fit: Record) -> np.ndarray:
    """Return each draw's mean scale; (chains, draws, G)."""
    log_weights = fit.draws.log_weights
    return np.exp(log_weights) @ binary_tree.scales(binary_tree.depth_of(log_weights.shape[-1]))


def from_groups(groups: dict[str, Any], coords: dict[str, Any], dims: dict[str, Any]) -> Any:
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: pip install arviz") from error
    return arviz_from_dict(arviz, groups, coords=coords, dims=dims)


def convert(fit: Fit, log_likelihood: bool) -> Any:
    """Export only label-free quantities, so that R-hat means what it should."""
    data, log_weights = fit.data, fit.draws.log_weights
    labels = data.labels or (None,)
    watched = [diagnostics.watched_densities(fit, index) for index in range(len(labels))]
    points, densities = np.stack([x for x, _ in watched]), [fit.by_chain(f) for _, f in watched]
    values = {"density": np.stack(densities, 2), "mean_scale": mean_scales(fit)}
    coords: dict[str, Any] = {"level": diagnostics.LEVELS}
    dims = {"density": ["level"], "mean_scale": [], "x": ["level"], "y": ["observation"]}
    if data.labels is None:
        values, points = {name: x[:, :, 0] for name, x in values.items()}, points[0]
    else:
        simple = len({type(label) for label in labels}) == 1 and not isinstance(labels[0], tuple)
        coords["group"] = list(labels if simple else map(str, labels))
        dims |= {name: ["group", *dims[name]] for name in ("density", "mean_scale", "x")}
    groups = {"posterior": values | summaries.hyperparameters(fit), "constant_data": {"x": points}}
    if log_likelihood and len(data.count):
        fit.check_size("The log likelihood", int(data.count.sum()), WITHOUT_LIKELIHOOD)
        rows = np.repeat(np.arange(len(data.count)), data.count)
        table = np.empty((log_weights[..., 0, 0].size, len(rows)))
        for index in range(len(labels)):
            own = data.group[rows] == index
            table[:, own] = scores.by_row(fit, index, rows[own])
        groups["log_likelihood"] = {"y": fit.by_chain(table)}
        groups["observed_data"] = {"y": np.where(data.exact, data.lower, np.nan)[rows]}
    return from_groups(groups, coords, dims)
