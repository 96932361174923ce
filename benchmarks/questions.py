"""How often the intervals of `estimate` cover the truth, beside the bootstrap and Kaplan-Meier.

Each data set has two groups of one size, of which the second is scaled by 1.3. The first is fitted
alone for its own functionals, and the two together for `superiority`.
"""

import argparse
import warnings
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import special, stats

import msm_jax as msm
from benchmarks.harness import print_table, quiet_fit, spread
from msm_jax import functionals

NAMES = ("mean", "Gini index", "95% shortfall", "restricted mean", "superiority")
LAWS = ("lognormal", "zero-inflated gamma", "t4", "censored Weibull")
_RATIO, _FOLLOW_UP, _RESAMPLES, _LEFT_OUT = 1.3, 5.0, 999, 50
_RUN: dict[str, Any] = {"num_chains": 1, "num_warmup": 300, "num_samples": 400, "thinning": 2}


def law_of(name: str, scale: float = 1.0) -> Any:
    """Return a law with `cdf` and `ppf`. The t4 law lies about 10, so that it has a Gini index."""
    if name == "zero-inflated gamma":
        rest = stats.gamma(2, scale=scale)
        return SimpleNamespace(
            cdf=lambda x: (x >= 0) * (0.3 + 0.7 * rest.cdf(x)),
            ppf=lambda q: rest.ppf(np.maximum(q - 0.3, 0) / 0.7),
        )
    laws = {"lognormal": stats.lognorm(1, 0, scale), "t4": stats.t(4, 10 * scale**0.2, scale)}
    return laws.get(name, stats.weibull_min(1.5, 0, scale))


def asked(law: Any, limit: float) -> list[float]:
    mean = functionals.restricted_mean(law, np.inf)
    return [
        mean,
        functionals.gini(law),
        functionals.shortfall(law, 0.95),
        functionals.restricted_mean(law, limit),
    ]


def simulate(name: str, size: int, number: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each group's sorted values, and the flags of those that are not censored."""
    rng, groups = np.random.default_rng([LAWS.index(name), size, number]), []
    for scale in (1, _RATIO):
        y = law_of(name, scale).ppf(rng.uniform(size=size))
        ends = rng.uniform(0, _FOLLOW_UP, size) if "censored" in name else np.full(size, np.inf)
        order = np.argsort(np.minimum(y, ends))
        groups.append((np.minimum(y, ends)[order], (y <= ends)[order]))
    return groups


def _masses(seen: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return Kaplan-Meier's (resamples, n) masses. What it leaves goes to the last value."""
    at_risk = np.maximum(np.cumsum(counts[:, ::-1], 1)[:, ::-1], 1)
    masses = -np.diff(np.cumprod(1 - counts * seen / at_risk, 1), prepend=1)
    last = counts.shape[1] - 1 - (counts[:, ::-1] > 0).argmax(1)
    masses[np.arange(len(counts)), last] += 1 - masses.sum(1)
    return masses


def _plug_in(groups: list, counts: list[np.ndarray], limit: float) -> np.ndarray:
    """Return the (resamples, 5) functionals of the resampled groups' empirical laws."""
    (y, seen), (other, other_seen) = groups
    masses, others = _masses(seen, counts[0]), _masses(other_seen, counts[1])
    below, mean, other_below = (
        masses.cumsum(1),
        masses @ y,
        np.pad(others.cumsum(1), [(0, 0), (1, 0)]),
    )
    gini = (masses * (2 * below - masses - 1)) @ y / mean
    shortfall = np.diff(np.maximum(below, 0.95), prepend=0.95) @ y / 0.05
    beaten = sum(other_below[:, np.searchsorted(other, y, side)] for side in ("left", "right")) / 2
    return np.stack(
        [mean, gini, shortfall, masses @ np.minimum(y, limit), (masses * beaten).sum(1)], 1
    )


def bca(groups: list, limit: float) -> np.ndarray:
    """Return (2, 5) ends of BCa intervals. The acceleration is from leaving out blocks of rows."""
    rng, size = np.random.default_rng(0), len(groups[0][0])
    ones, blocks = (
        np.ones((_LEFT_OUT, size)),
        rng.permutation(size) % _LEFT_OUT != np.arange(_LEFT_OUT)[:, None],
    )
    resampled = [rng.multinomial(size, np.full(size, 1 / size), _RESAMPLES) for _ in groups]
    draws, whole = _plug_in(groups, resampled, limit), _plug_in(groups, [ones[:1]] * 2, limit)
    left_out = [
        _plug_in(groups, counts, limit) for counts in ([blocks * ones, ones], [ones, blocks * ones])
    ]
    pulls = np.concatenate([x.mean(0) - x for x in left_out])
    acceleration = (pulls**3).sum(0) / 6 / (pulls**2).sum(0) ** 1.5
    bias = special.ndtri(np.clip((draws < whole).mean(0), 1e-3, 1 - 1e-3))
    z = bias + special.ndtri([[0.025], [0.975]])
    levels = special.ndtr(bias + z / (1 - acceleration * z))
    return np.array([np.quantile(x, own) for x, own in zip(draws.T, levels.T, strict=True)]).T


def greenwood_width(y: np.ndarray, seen: np.ndarray, limit: float) -> float:
    """Return the width of Kaplan-Meier's usual interval for the restricted mean."""
    at_risk = np.arange(len(y), 0, -1)
    areas = np.cumprod(1 - seen / at_risk) * np.diff(np.minimum(y, limit), append=limit)
    after = np.cumsum(areas[::-1])[::-1]
    return 2 * 1.96 * np.sqrt((after**2 * seen / (at_risk * np.maximum(at_risk - 1, 1))).sum())


def _ours(groups: list, limit: float) -> np.ndarray:
    def fit(y: np.ndarray, seen: np.ndarray, **options: Any) -> msm.Posterior:
        return quiet_fit(
            y if seen.all() else msm.Intervals(y, np.where(seen, y, np.inf)), **_RUN, **options
        )

    (y, seen), labels = (
        map(np.concatenate, zip(*groups, strict=True)),
        np.repeat([0, 1], len(groups[0][0])),
    )
    own = fit(*groups[0]).estimate(lambda law: asked(law, limit))
    both = fit(y, seen, groups=labels).compare(0, 1).estimate(functionals.superiority)
    return np.array([np.append(own.lower, both.lower), np.append(own.upper, both.upper)])


def study(name: str, size: int, replicates: int) -> list[tuple]:
    # The intervals are judged as they come, with or without a warning.
    warnings.simplefilter("ignore", UserWarning)
    limit = float((law := law_of(name)).ppf(0.8))
    truths = np.append(asked(law, limit), functionals.superiority(law, law_of(name, _RATIO)))
    data = [simulate(name, size, number) for number in range(replicates)]
    methods: tuple[Callable, ...] = _ours, bca
    ends = np.array([[method(groups, limit) for groups in data] for method in methods])
    covered = ((ends[:, :, 0] <= truths) & (truths <= ends[:, :, 1])).mean(1)
    widths = np.median(ends[:, :, 1] - ends[:, :, 0], 1)
    usual = np.median([greenwood_width(*groups[0], limit) for groups in data])
    return [
        (
            name,
            size,
            what,
            *(f"{x:.1%}" for x in covered[:, j]),
            *widths[:, j],
            usual if j == 3 else "",
        )
        for j, what in enumerate(NAMES)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--laws", nargs="+", choices=LAWS, default=LAWS)
    parser.add_argument("--sizes", nargs="+", type=int, default=[100, 1000])
    parser.add_argument("--replicates", type=int, default=500)
    arguments = parser.parse_args()
    jobs = [
        (name, size, arguments.replicates) for size in arguments.sizes for name in arguments.laws
    ]
    header = "Law", "n", "Quantity", "Covered", "By BCa", "Median width", "BCa's", "Kaplan-Meier's"
    print_table(header, (row for rows in spread(study, jobs) for row in rows))


if __name__ == "__main__":
    main()
