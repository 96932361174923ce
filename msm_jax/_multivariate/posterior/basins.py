"""The modes of a joint density, and which rows belong to each.

The centres of the kernels of a few draws are the landmarks. Two lie in one basin if the mean
density stays high along some chain of straight lines between them.
"""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from msm_jax._model.mixture import Mixture
from msm_jax._multivariate.data.table import Variable
from msm_jax._multivariate.posterior import evaluate
from msm_jax._multivariate.posterior.record import JointFit
from msm_jax._numerics import checks
from msm_jax._posterior.basins import Clusters
from msm_jax._posterior.evaluate import log_mean
from msm_jax._posterior.peaks import default_min_mass

_DRAWS, _LANDMARK_DRAWS = 100, 4
_MOST_LANDMARKS = 96
_STEPS = 7
_HIGHEST_VALLEY = 0.7
"""Of the lower of the two peaks beside it."""


def clusters(fit: JointFit, min_mass: float | None) -> Clusters:
    evaluate.require_rows(fit)
    min_mass = default_min_mass(len(fit.data.values)) if min_mass is None else min_mass
    checks.require(min_mass, lambda x: (x > 0) & (x < 1), "min_mass must lie between 0 and 1")
    fit = fit.thinned(_DRAWS)
    mixtures = fit.mixtures()
    weights, centres, factors = _landmarks(mixtures, min_mass)
    peak_of = _peaks(mixtures, centres)
    masses = np.bincount(peak_of, weights)
    peaks = np.argsort(-masses, kind="stable")[: max(np.sum(masses >= min_mass), 1)]

    # Every kernel of every draw joins the basin whose landmarks best explain its centre.
    kept = np.isin(peak_of, peaks)
    errors = np.einsum(
        "lij,lsjk->lsik", factors[kept], mixtures.locations - centres[kept, None, :, None]
    )
    heights = np.log(weights[kept]) + np.log(np.einsum("lii->li", factors[kept])).sum(1)
    homes = peak_of[kept][(heights[:, None, None] - (errors**2).sum(2) / 2).argmax(0)]
    logs = [_log_share(fit, homes == peak) for peak in peaks]
    probabilities = softmax(np.stack(logs, 1).clip(-1e300), 1)
    locations = fit.data.by_column(Variable.decode, fit.data.frame.restore(centres[peaks]))
    return Clusters(probabilities.argmax(1), probabilities, locations)


def _log_share(fit: JointFit, chosen: np.ndarray) -> np.ndarray:
    """Return the log of the part of each row's mean density that the (draws, K) kernels give."""
    log_weights = np.where(fit.by_chain(chosen)[:, :, None], fit.draws.log_weights, -np.inf)
    return evaluate.by_given_row(
        replace(fit, draws=fit.draws._replace(log_weights=log_weights)), log_mean
    )


def _landmarks(mixtures: Mixture, min_mass: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the weights (L,), centres (L, d) and factors (L, d, d)."""
    draws = np.linspace(0, len(mixtures.locations) - 1, _LANDMARK_DRAWS).astype(int)
    weights = np.exp(mixtures.log_weights[draws], dtype=float)
    count = np.clip(np.sum(weights > min_mass / 4), 1, _MOST_LANDMARKS)
    which, node = np.divmod(np.argsort(-weights.ravel())[:count], weights.shape[1])
    centres, factors = (np.asarray(x[draws[which], ..., node], float) for x in mixtures[1:])
    return weights[which, node] / _LANDMARK_DRAWS, centres, factors


def _peaks(mixtures: Mixture, centres: np.ndarray) -> np.ndarray:
    """Find the highest landmark in each one's basin. The highest passes are crossed first."""
    first, second = np.triu_indices(len(centres), 1)
    shares = np.linspace(0, 1, _STEPS + 2)[1:-1, None, None]
    between = (shares * centres[first] + (1 - shares) * centres[second]).reshape(
        -1, centres.shape[1]
    )
    logs = evaluate.log_densities(mixtures, np.concatenate([centres, between]), log_mean)
    heights, along = logs[: len(centres)], logs[len(centres) :].reshape(_STEPS, -1)
    passes = np.min([heights[first], heights[second], *along], 0)
    peak_of = np.arange(len(centres))
    for edge in np.argsort(-passes):
        lower, higher = sorted(peak_of[[first[edge], second[edge]]], key=heights.__getitem__)
        if passes[edge] >= heights[lower] + np.log(_HIGHEST_VALLEY):
            peak_of[peak_of == lower] = higher
    return peak_of
