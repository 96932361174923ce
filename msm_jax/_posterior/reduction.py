"""Mixture reduction: a few hundred normal kernels that stand for those of all the draws.

Like kernels are first merged by their moments, in k-means under the Kullback-Leibler divergence.
Non-negative least squares then sets the weights by the relative error of the density, and the
draws' own kernels join where that error is greatest.
"""

import warnings
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import nnls
from scipy.special import logsumexp

from msm_jax._numerics.pytrees import take
from msm_jax._numerics.special import LOG_SQRT_2PI

TOLERANCE = 0.02
"""Of the log density, over the central 99%."""

MOST_KERNELS = 400

_MERGED, _SOURCES, _MERGING_ROUNDS = 128, 30_000, 5
_FITTING_ROUNDS, _WORST_POINTS = 12, 48
_OUTER_WEIGHT = 0.05


class Normals(NamedTuple):
    """A weighted set of N normal kernels in d dimensions."""

    weights: np.ndarray
    means: np.ndarray
    """(N, d)."""
    covariances: np.ndarray
    """(N, d, d)."""

    def at(self, chosen: np.ndarray) -> Self:
        return take(chosen, self)

    def moments(self) -> np.ndarray:
        """Return the means of `_monomials` under each kernel; (N, F)."""
        return _monomials(self.means, self.covariances)

    def coefficients(self) -> np.ndarray:
        """Return the (N, F) weights that turn `_monomials` into each kernel's log density."""
        precisions, dim = np.linalg.inv(self.covariances), self.means.shape[1]
        linear = (precisions @ self.means[..., None])[..., 0]
        constant = np.linalg.slogdet(precisions)[1] - (linear * self.means).sum(1)
        squares = -precisions.reshape(len(linear), -1) / 2
        return np.column_stack([constant / 2 - dim * LOG_SQRT_2PI, linear, squares])

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return logsumexp(_monomials(points) @ self.coefficients().T, 1, self.weights)


def _monomials(points: np.ndarray, covariances: np.ndarray | float = 0.0) -> np.ndarray:
    """Return 1, z and z z' for (P, d) points, in which a normal's log density is linear."""
    squares = points[:, :, None] * points[:, None] + covariances
    return np.column_stack([np.ones(len(points)), points, squares.reshape(len(points), -1)])


def reduced(
    whole: Normals, points: np.ndarray, logs: np.ndarray, central: np.ndarray, total: float = 0.0
) -> Normals:
    """Match `logs`, the log density of `whole` at (P, d) points, above all the `central`.

    The weights keep any `total` that is given, which no point could see in a far kernel.
    """
    rng = np.random.default_rng(0)
    sources = _resampled(whole, rng)
    merged = _merged(sources, rng)
    monomials, emphasis = _monomials(points), np.where(central, 1, _OUTER_WEIGHT)
    candidates, coefficients = merged, sources.coefficients()
    best, least = merged, np.inf
    for _ in range(_FITTING_ROUNDS):
        ratios = np.exp(np.minimum(monomials @ candidates.coefficients().T - logs[:, None], 50))
        held = bool(total) * np.linalg.norm(emphasis)
        design = np.vstack([ratios * emphasis[:, None], np.full(ratios.shape[1], held)])
        weights = _least_squares(design, np.append(emphasis, held * total), candidates.weights)
        kept = np.argsort(-weights * ratios.max(0))[: min(MOST_KERNELS, np.count_nonzero(weights))]
        errors = (ratios[:, kept] @ weights[kept] - 1) * central
        fitted = candidates._replace(weights=weights).at(kept)
        if (worst := np.abs(errors).max()) < least:
            best, least = fitted, worst
        if least < TOLERANCE / 4:
            break
        # Points that stay wrong count for more, which lowers the largest error.
        emphasis = emphasis * np.maximum(np.abs(errors) / (worst / 4), 1) ** 0.5
        chances = np.abs(errors) ** 3 + 1e-30
        wrong = rng.choice(len(points), _WORST_POINTS, replace=False, p=chances / chances.sum())
        shares = monomials[wrong] @ coefficients.T + np.log(sources.weights)
        joining = sources.at(np.unique(np.argsort(-shares, 1)[:, :3]))
        joining = joining._replace(weights=0 * joining.weights)
        candidates = Normals(*map(np.concatenate, zip(fitted, joining, strict=True)))
    return best


def warn_if_rough(errors: np.ndarray) -> None:
    """Warn of large `errors` of the log density, at points in the central 99%."""
    if (worst := np.abs(errors).max()) > TOLERANCE:
        warnings.warn(
            f"A few hundred kernels cannot hold this law to {TOLERANCE}. Over its central 99%, "
            f"the log density is off by {np.abs(errors).mean():.2g} on average, and by up to "
            f"{worst:.2g}. For exact values, use logpdf.",
            stacklevel=4,
        )


def _resampled(whole: Normals, rng: np.random.Generator) -> Normals:
    """Keep about `_SOURCES` kernels without bias, by chances that favour the light ones."""
    whole = whole.at(whole.weights > 1e-9 * whole.weights.max())
    roots = np.sqrt(whole.weights)
    chances = np.minimum(_SOURCES * roots / roots.sum(), 1)
    return whole._replace(weights=whole.weights / chances).at(rng.random(len(roots)) < chances)


def _merged(sources: Normals, rng: np.random.Generator) -> Normals:
    moments, coefficients, dim = sources.moments(), sources.coefficients(), sources.means.shape[1]
    own = (moments * coefficients).sum(1)
    seeds, distances = [], np.full(len(own), 1e3)
    for _ in range(min(_MERGED, len(own))):
        # Logs keep the prior's rare, huge kernels from taking every seed.
        chances = sources.weights**0.75 * np.log1p(distances) + 1e-300
        seeds.append(rng.choice(len(own), p=chances / chances.sum()))
        distances = np.clip(own - moments @ coefficients[seeds[-1]], 0, distances)
    merged = sources.at(np.array(seeds))
    for _ in range(_MERGING_ROUNDS):
        nearest = np.unique((moments @ merged.coefficients().T).argmax(1), return_inverse=True)[1]
        sums = np.stack([np.bincount(nearest, sources.weights * x) for x in moments.T], 1)
        means = sums[:, 1 : dim + 1] / sums[:, :1]
        # About each cluster's own mean, so that a narrow kernel far out keeps its digits.
        spreads = _monomials(sources.means - means[nearest], sources.covariances)[:, dim + 1 :]
        squares = np.stack([np.bincount(nearest, sources.weights * x) for x in spreads.T], 1)
        merged = Normals(sums[:, 0], means, (squares / sums[:, :1]).reshape(-1, dim, dim))
    return merged


def _least_squares(design: np.ndarray, target: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Return weights from 0 up. A slight pull to `guess` holds those that no point sees."""
    norms = np.linalg.norm(design, axis=0) + 1e-3
    scaled, pull = design / norms, 1e-7
    root = np.linalg.cholesky(scaled.T @ scaled + pull * np.eye(len(norms)))
    right = np.linalg.solve(root, scaled.T @ target + pull * guess * norms)
    return nnls(root.T, right, maxiter=100 * len(norms))[0] / norms
