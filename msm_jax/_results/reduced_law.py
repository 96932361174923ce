"""A fit's predictive law as a NumPyro distribution of a few hundred kernels."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution
from scipy.special import ndtr

from msm_jax._data.preparation import Preparation
from msm_jax._data.scaling import Scaling
from msm_jax._data.transform import Transform
from msm_jax._model.mixture import Mixture
from msm_jax._multivariate.posterior import evaluate
from msm_jax._multivariate.posterior.record import JointFit
from msm_jax._numpyro.distributions.joint_mixture import JointMixture
from msm_jax._numpyro.distributions.mixture import MultiscaleMixture
from msm_jax._posterior import reduction
from msm_jax._posterior.evaluate import log_mean
from msm_jax._posterior.fit import Fit
from msm_jax._posterior.reduction import Normals
from msm_jax._results.fitted import FittedColumn, FittedTable

_POINTS, _CHECKED_POINTS = 8192, 1024
_COARSEST = 0.01
"""Of the spread: the widest step between floats that leaves the log density within tolerance."""


def of_one_variable(fit: Fit, index: int) -> Distribution:
    if not fit.family.is_normal:
        raise ValueError(
            "to_numpyro merges normal kernels on a line, so it takes no period or other kernel. "
            "Use to_scipy, or sample."
        )
    # A truncated kernel is a whole one of greater weight, so bounds change only the last step.
    whole_law, density, chosen = fit.predictive(index), fit.density(index), fit.data.preparation
    law, variances = whole_law.mixture, density.variances.astype(float).ravel()
    heights = np.exp(law.log_heights().astype(float).ravel())
    means = np.asarray(density.kernel_table().mode, float).reshape(-1, 1)
    whole = Normals(heights * np.sqrt(2 * np.pi * variances), means, variances[:, None, None])

    # The quadrature has its nodes wherever the density bends, however narrowly.
    nodes, (low, high) = law.quadrature()[0], law.quantiles(np.array([0.005, 0.995]))
    levels = np.linspace(1e-5, 1 - 1e-5, _CHECKED_POINTS)
    z = np.append(law.quantiles(levels), np.linspace(low, high, _CHECKED_POINTS))
    nodes = nodes[(nodes > z.min()) & (nodes < z.max())]
    z = np.append(z, nodes[:: 1 + len(nodes) // _POINTS])
    logs, central = law.logpdf(z), (z >= low) & (z <= high)
    few = reduction.reduced(whole, z[:, None], logs, central)

    locations, variances = few.means[:, 0], few.covariances[:, 0, 0]
    below, within = (ndtr((end - locations) / np.sqrt(variances)) for end in density.bounds)
    inside = few.weights @ (within - below)
    reduction.warn_if_rough(few.log_density(z[central, None]) - np.log(inside) - logs[central])
    arrays = np.log(np.maximum(few.weights / few.weights.sum(), 1e-30)), locations, variances
    kernels = Mixture(*map(jnp.asarray, arrays))
    _require_precision(chosen)
    if _is_plain(chosen):
        return MultiscaleMixture(*kernels, loc=chosen.scaling.centre, scale=chosen.scaling.scale)
    return FittedColumn(kernels, jnp.asarray(whole_law.chances[0]), chosen)


def of_several_variables(fit: JointFit) -> Distribution:
    if discrete := [x.name for x in fit.data.variables if x.discrete]:
        raise ValueError(
            f"The chance of a level has no closed form, so to_numpyro cannot take the discrete "
            f"column {discrete[0]!r}. Export a marginal or a conditional without it."
        )
    # The central 99% is the highest-density region. Fresh points check what others fitted.
    frame, mixtures = fit.data.frame, fit.mixtures()
    weights = np.exp(mixtures.log_weights.astype(float)) / len(mixtures.log_weights)
    draw, node = np.nonzero(weights > 1e-9 / len(weights))
    roots = np.linalg.inv(mixtures.variances[draw, :, :, node].astype(float))
    whole = Normals(
        weights[draw, node], np.asarray(mixtures.locations, float)[draw, :, node], roots @ roots.mT
    )

    z = evaluate.whitened_sample(fit, np.random.default_rng(0), _POINTS + _CHECKED_POINTS)[0]
    logs = evaluate.log_densities(mixtures, z, log_mean)
    central, fresh = logs > np.quantile(logs, 0.01), np.arange(len(z)) >= _POINTS
    inner = logs[~fresh] > np.quantile(logs, 0.002)
    few = reduction.reduced(whole, z[~fresh], logs[~fresh], inner, total=1.0)
    few = few._replace(weights=few.weights / few.weights.sum())
    reduction.warn_if_rough(few.log_density(z[central & fresh]) - logs[central & fresh])

    factors = np.linalg.inv(np.linalg.cholesky(frame.axes @ few.covariances @ frame.axes.T))
    log_weights = np.log(np.maximum(few.weights, 1e-30))
    arrays = log_weights, frame.axes @ few.means.T, np.moveaxis(np.tril(factors), 0, -1)
    for variable in fit.data.variables:
        _require_precision(variable.preparation)
    if all(_is_plain(x.preparation) for x in fit.data.variables):
        return JointMixture(*map(jnp.asarray, arrays), loc=frame.centre, scale=frame.scales)
    scalings = map(Scaling, frame.centre.tolist(), frame.scales.tolist())
    columns = [
        (
            replace(x.preparation, scaling=own),
            tuple(own.standardise(np.array(x.thresholds)).tolist()),
        )
        for x, own in zip(fit.data.variables, scalings, strict=True)
    ]
    return FittedTable(Mixture(*map(jnp.asarray, arrays)), *zip(*columns, strict=True))


def _is_plain(chosen: Preparation) -> bool:
    return not chosen.atoms and chosen.bounds is None and chosen.transform == Transform()


def _require_precision(chosen: Preparation) -> None:
    """Refuse a law whose values JAX's floats could not tell apart."""
    low, middle, high = chosen.restore(np.array([-0.5, 0, 0.5]))
    if abs(middle) * float(jnp.finfo(jnp.result_type(float)).eps) > _COARSEST * (high - low) > 0:
        raise ValueError(
            f"The values lie near {middle:.6g} with a spread of {high - low:.3g}, which "
            f"{jnp.result_type(float)} cannot resolve. Subtract their centre before fitting, or "
            "turn on jax_enable_x64."
        )
