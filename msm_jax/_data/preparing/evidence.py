"""Choose the map under which a column is simplest: that of the best BIC of a few normals.

One normal alone would also take a map for data that two fit exactly, and bend their kernels.
"""

from dataclasses import replace

import numpy as np

from msm_jax._data.scaling import Tally
from msm_jax._data.transform import WHOLE_LINE, Transform

_POINTS = 128
_MOST_WORTH = 1000
"""Values. With more, BIC would favour a map for a gain that one more kernel gives as well."""

_LEAST_GAIN = 0.02
"""In nats a value, under one normal. A slighter bend is left to the mixture."""

_FINALISTS, _ROUNDS, _LEAST_SD = 5, 30, 0.03

# Where EM starts, as (start, kernel): one normal, two or three side by side, or some nested.
_WEIGHTS = np.array([[1, 0, 0], [0.5, 0.5, 0], [0.7, 0.3, 0], [0.3, 0.4, 0.3], [0.4, 0.4, 0.2]])
_LEVELS = np.array([[2, 2, 2], [1, 3, 2], [2, 2, 2], [0, 2, 4], [1, 3, 2]])
_SDS = np.array([[1, 1, 1], [0.6, 0.6, 1], [0.4, 3, 1], [0.4, 0.4, 0.4], [0.3, 0.3, 3]])
_QUANTILES = 0.12, 0.25, 0.5, 0.75, 0.88


def choose(
    tally: Tally,
    edges: tuple[float, float] = WHOLE_LINE,
    unended: tuple[bool, bool] = (False, False),
) -> Transform:
    """Return the best curve for the values, which may be the identity. It has no ends yet.

    Below or above, the values may be `unended` by censoring. No log then stops where they do.
    """
    y, counts = _points(tally)
    curves = _candidates(tally)
    curves = [x for x in curves if not (x.kind == "log" and unended[int(x.width < 0)] and x.pivot)]
    candidates = [Transform(), *curves]
    u = np.array([each.forward(y) for each in candidates])
    slopes = np.array([each.log_slope(y) for each in candidates]) @ counts
    costs = np.array(list(map(num_parameters, candidates))) * np.log(counts.sum()) / 2
    single = slopes - counts.sum() * np.log(_sds(u, counts))
    gains = np.nan_to_num(single - single[0] - costs, nan=-np.inf)
    worthy = (gains > 0) & (single - single[0] > _LEAST_GAIN * counts.sum())
    if not worthy.any():
        return candidates[0]
    finalists = np.append(0, np.argsort(-gains)[: min(_FINALISTS, worthy.sum())])
    scores = _best_bic(u[finalists], counts) + (slopes - costs)[finalists]
    # Truncated kernels follow a density that is highest at an edge, where a map would dent it.
    at_edges = [_of_decay(np.abs(y - edge), counts) for edge in edges if np.isfinite(edge)]
    scores[0] = max([scores[0], *at_edges])
    return candidates[finalists[scores.argmax()]]


def _of_decay(distances: np.ndarray, counts: np.ndarray) -> float:
    """Return the score of an exponential or a half normal, at the price of a log and a normal."""
    size, mean = counts.sum(), np.average(distances, weights=counts)
    half_normal = np.log(2) - (np.log(np.average((distances / mean) ** 2, weights=counts)) + 1) / 2
    best = max(np.log(2 * np.pi) / 2 - 1, half_normal)
    return float(size * (best - np.log(mean)) - 2 * np.log(size))


def of_values(tally: Tally) -> float:
    """Return the log evidence of a few normals for the values, per value."""
    y, counts = _points(tally)
    return float(_best_bic(y[None], counts)[0] / counts.sum())


def num_parameters(transform: Transform) -> int:
    """Return how many numbers the data chose. A pivot of zero is no choice of theirs."""
    return (transform.kind != "linear") * (1 + bool(transform.pivot))


def with_tails(curve: Transform, low: float, high: float, reach: float) -> Transform:
    """Return the curve between `low` and `high`, and tails that bend after `reach` such ranges."""
    return replace(curve, ends=(float(low), float(high)), reach=float(reach * (high - low)))


def _points(tally: Tally) -> tuple[np.ndarray, np.ndarray]:
    """Return values that stand for runs of ranks, with the tails in detail, and their worth."""
    size = tally.size
    outer = np.geomspace(1, size / 2, _POINTS // 4)
    even = np.linspace(0, size, min(size, _POINTS // 2) + 1)
    cuts = np.unique(np.round(np.concatenate([even, outer, size - outer])))
    ranks = (cuts[1:] + cuts[:-1]) / 2
    return tally.at_ranks(ranks), np.diff(cuts) * min(_MOST_WORTH / size, 1)


def _candidates(tally: Tally) -> list[Transform]:
    """Return logs for a long tail on either side, and asinhs for zeros or two long tails."""
    low, high = tally.values[[0, -1]].tolist()
    levels = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    marks = tally.at_ranks(levels * tally.size).tolist()
    first, middle, third = marks[1:4]
    found = [Transform("log")] * (low > 0) + [Transform("log", width=-1.0)] * (high < 0)
    for share in (0.01, 0.03, 0.1, 0.3, 1, 3):
        found.append(Transform("log", low - share * (middle - low)))
        found.append(Transform("log", high + share * (high - middle), -1.0))
    found += [Transform("asinh", 0.0, abs(mark) / 2) for mark in marks[:4]]
    for pivot in (first, middle, third):
        found += [Transform("asinh", pivot, x * (third - first)) for x in (0.1, 0.25, 0.5, 1, 2)]
    return [x for x in found if x.width and np.isfinite(x.forward(np.array([low, high]))).all()]


def _sds(u: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the sd of each row of (maps, points), without overflow."""
    with np.errstate(all="ignore"):
        unit = np.ptp(u, axis=1, keepdims=True)
        x = (u - u[:, :1]) / unit
        x -= np.average(x, 1, counts, keepdims=True)
        return unit[:, 0] * np.sqrt(np.average(x**2, 1, counts))


def _best_bic(u: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the best log likelihood less BIC's penalty, for each sorted row of (maps, points)."""
    size = counts.sum()
    marks = u[:, np.searchsorted(np.cumsum(counts), size * np.array(_QUANTILES))]
    unit = np.maximum((marks[:, -1] - marks[:, 0]) / 2.35, 1e-6 * _sds(u, counts))
    # The axes are (map, start, kernel, point).
    x, marks = ((each - marks[:, 2:3]) / unit[:, None] for each in (u, marks))
    x, means = x[:, None, None], marks[:, _LEVELS, None]
    weights, variances = _WEIGHTS[..., None], _SDS[..., None] ** 2
    for _ in range(_ROUNDS):
        with np.errstate(divide="ignore"):
            logs = np.log(weights) - (np.log(variances) + (x - means) ** 2 / variances) / 2
        peak = logs.max(2, keepdims=True)
        odds = np.exp(logs - peak)
        total = odds.sum(2, keepdims=True)
        shares = odds * (counts / total)
        sizes = shares.sum(3, keepdims=True)
        weights, shares = sizes / size, shares / (sizes + 1e-300)
        means = (shares * x).sum(3, keepdims=True)
        # A kernel on a few values is held as wide as the prior would hold it.
        least = _LEAST_SD**2 + 0.1 / (1 + sizes * _MOST_WORTH / size / 10) ** 2
        variances = (shares * (x - means) ** 2).sum(3, keepdims=True) + least
    likelihoods = (peak + np.log(total))[:, :, 0] @ counts
    penalties = 1.5 * (_WEIGHTS > 0).sum(1) * np.log(size)
    return (likelihoods - penalties).max(1) - size * np.log(unit)
