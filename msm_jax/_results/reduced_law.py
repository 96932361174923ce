"""A fit's predictive law as a NumPyro distribution of a few hundred kernels."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample
from scipy.special import ndtr

from msm_jax._model import mixture
from msm_jax._model.mixture import Mixture
from msm_jax._multivariate.posterior import evaluate
from msm_jax._multivariate.posterior.record import JointFit
from msm_jax._numerics import variates
from msm_jax._numpyro.distributions.joint_mixture import JointMixture
from msm_jax._numpyro.distributions.mixture import MultiscaleMixture, standardise
from msm_jax._posterior import reduction
from msm_jax._posterior.evaluate import DensityDraws, log_mean
from msm_jax._posterior.fit import Fit
from msm_jax._posterior.predictive import Predictive
from msm_jax._posterior.reduction import Normals

_POINTS, _CHECKED_POINTS = 8192, 1024


class TruncatedMixture(Distribution):
    """This is the law of loc + scale x e within [low, high], for e from a mixture of K normals."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    pytree_data_fields = ("kernels", "loc", "scale", "ends", "_support")

    def __init__(self, kernels: Mixture, loc: float, scale: float, low: float, high: float) -> None:
        self.kernels, self.loc, self.scale = kernels, loc, scale
        self.ends = jnp.array([(low - loc) / scale, (high - loc) / scale])
        self._support = constraints.interval(low, high)
        if np.isinf(high):
            self._support = constraints.greater_than_eq(low)
        elif np.isinf(low):
            self._support = constraints.less_than_eq(high)
        super().__init__()

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        return self._support

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        logs = mixture.logpdf(self.kernels, standardise(value, self.loc, self.scale))
        logs -= self._log_mass(self.ends[1]) + jnp.log(self.scale)
        return jnp.where(self.support(jnp.asarray(value)), logs, -jnp.inf)

    def cdf(self, value: ArrayLike) -> Array:
        z = jnp.clip(standardise(value, self.loc, self.scale), *self.ends)
        return jnp.exp(self._log_mass(z) - self._log_mass(self.ends[1]))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        keys, (log_weights, means, variances) = jax.random.split(key), self.kernels
        each = Mixture(*(x[:, None] for x in (log_weights, means, variances)))
        chances = mixture.log_interval(each, *self.ends)
        nodes = jax.random.categorical(keys[0], chances, shape=tuple(sample_shape))
        given = jnp.broadcast_arrays(means[nodes], jnp.sqrt(variances[nodes]), *self.ends)
        values = self.loc + self.scale * variates.truncated_normal(
            variates.seed_from(keys[1]), *given
        )
        # Rounding must not carry a draw past a bound.
        limits = (getattr(self.support, name, None) for name in ("lower_bound", "upper_bound"))
        return jnp.clip(values, *limits)

    def _log_mass(self, upper: Array) -> Array:
        return mixture.log_interval(self.kernels, self.ends[0], upper)


def of_one_variable(fit: Fit, index: int) -> Distribution:
    """A truncated kernel is a whole one of greater weight, so bounds change only the last step."""
    density, (centre, scale) = DensityDraws(fit, index), fit.data.scaling
    law, variances = Predictive(density), density.variances.astype(float).ravel()
    heights = np.exp(density.log_heights().astype(float).ravel()) / len(density)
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
    arrays = np.log(few.weights / few.weights.sum()), locations, variances
    kernels = Mixture(*map(jnp.asarray, arrays))
    if fit.data.bounds is None:
        return MultiscaleMixture(*kernels, loc=centre, scale=scale)
    return TruncatedMixture(kernels, centre, scale, *fit.data.bounds)


def of_several_variables(fit: JointFit) -> Distribution:
    """The central 99% is the highest-density region. Fresh points check what others fitted."""
    frame, mixtures = fit.data.frame, fit.mixtures()
    weights = np.exp(mixtures.log_weights.astype(float)) / len(mixtures.log_weights)
    draw, node = np.nonzero(weights > 1e-9 / len(weights))
    roots = np.linalg.inv(mixtures.variances[draw, :, :, node].astype(float))
    whole = Normals(
        weights[draw, node], np.asarray(mixtures.locations, float)[draw, :, node], roots @ roots.mT
    )

    z = frame.whiten(evaluate.sample(fit, np.random.default_rng(0), _POINTS + _CHECKED_POINTS))
    logs = evaluate.log_densities(mixtures, z, log_mean)
    central, fresh = logs > np.quantile(logs, 0.01), np.arange(len(z)) >= _POINTS
    few = reduction.reduced(whole, z[~fresh], logs[~fresh], logs[~fresh] > np.quantile(logs, 0.002))
    few = few._replace(weights=few.weights / few.weights.sum())
    reduction.warn_if_rough(few.log_density(z[central & fresh]) - logs[central & fresh])

    factors = np.linalg.inv(np.linalg.cholesky(frame.axes @ few.covariances @ frame.axes.T))
    arrays = np.log(few.weights), frame.axes @ few.means.T, np.moveaxis(np.tril(factors), 0, -1)
    return JointMixture(*map(jnp.asarray, arrays), loc=frame.centre, scale=frame.scales)
