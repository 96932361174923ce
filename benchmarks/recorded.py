"""Columns as people record them, and the questions that follow a fit, beside simple peers."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.harness import print_table, quiet_fit, spread


def to_units(units: list[float], chances: list[float]) -> Callable:
    def record(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        unit = rng.choice(units, len(x), p=chances)
        return np.where(unit > 0, np.round(x / np.maximum(unit, 1e-9)) * unit, x)

    return record


def to_two_digits(x: np.ndarray, _: Any) -> np.ndarray:
    return np.array([float(f"{value:.2g}") for value in x])


def through(forth: Callable, back: Callable, record: Callable) -> Callable:
    return lambda x, rng: back(np.maximum(record(forth(x), rng), 1))


AGES = to_units([1, 5, 10], [0.5, 0.3, 0.2])
ROUNDINGS: dict[str, tuple[Any, Callable]] = {
    "Logs of counts": (stats.norm(1.5, 0.8), through(np.exp, np.log, to_units([1], [1]))),
    "Roots of counts": (stats.norm(4, 0.8), through(np.square, np.sqrt, to_units([1], [1]))),
    "Ages to 1, 5 or 10": (stats.norm(45, 12), AGES),
    "Logs of those": (stats.norm(3.7, 0.3), through(np.exp, np.log, AGES)),
    "Two significant digits": (stats.lognorm(0.5, scale=12), to_two_digits),
    "Centimetres or inches": (stats.norm(170, 9), to_units([1, 2.54], [0.5, 0.5])),
    "Minutes to 1, 15 or 30": (stats.gamma(5, scale=25), to_units([1, 15, 30], [0.4, 0.4, 0.2])),
    "Exact, or to 0.5": (stats.norm(), to_units([0, 0.5], [0.6, 0.4])),
}


def l1_of(density: Callable, law: Any) -> float:
    x = np.linspace(law.ppf(1e-4), law.isf(1e-4), 4000)
    return float(np.trapezoid(np.abs(density(x) - law.pdf(x)), x))


def rounding_errors(name: str, size: int, seed: int) -> tuple[float, float]:
    (law, record), rng = ROUNDINGS[name], np.random.default_rng([seed, size])
    y = record(law.rvs(size, rng), rng)
    return l1_of(quiet_fit(y, num_samples=1000).pdf, law), l1_of(stats.gaussian_kde(y), law)


def rounding(arguments: Any) -> None:
    sizes, seeds = (200, 2000), range(arguments.replicates)
    jobs = [(name, size, seed) for size in sizes for name in ROUNDINGS for seed in seeds]
    errors = np.reshape(spread(rounding_errors, jobs), (2, len(ROUNDINGS), -1, 2))
    ratios = errors[..., 0].mean(-1) / errors[..., 1].mean(-1)
    worst = (errors[..., 0] / errors[..., 1]).max(-1)
    header = "Rounding", "n = 200", "n = 2,000", "Worst sample, 200", "Worst sample, 2,000"
    print_table(header, zip(ROUNDINGS, *ratios, *worst, strict=True))


INCOME = stats.lognorm(0.6, scale=45_000)
DIVISORS: dict[str, tuple[Any, Any]] = {
    "Over 52 weeks": ([52], [1]),
    "Over hours that vary": (
        52 * np.array([20, 30, 35, 38, 40, 45, 50, 60]),
        [1, 1, 2, 1, 10, 2, 2, 1],
    ),
    "Over price indexes": ([1, 1.03, 1.07, 1.12, 1.16], [1] * 5),
}
"""What a rounded yearly income is divided by, and how often."""


def incomes(name: str, size: int, seed: int) -> tuple[np.ndarray, Callable]:
    """Return a recorded sample, and the density that it would have without rounding."""
    divisors, odds = np.array(DIVISORS[name], float)
    rng, chances = np.random.default_rng([seed, size]), odds / odds.sum()
    reported = to_units([100, 1000, 5000], [0.2, 0.45, 0.35])(INCOME.rvs(size, rng), rng)

    def density(x: np.ndarray) -> np.ndarray:
        return INCOME.pdf(x[:, None] * divisors) @ (divisors * chances)

    return reported / rng.choice(divisors, size, p=chances), density


def income_scores(name: str, size: int, seed: int) -> tuple[float, float, float, float]:
    """Return our L1 and a KDE's, our coverage at twenty quantiles, and the largest R-hat."""
    y, density = incomes(name, size, seed)
    post, x = quiet_fit(y), np.linspace(0, 1.2 * y.max(), 3000)
    cdf = np.cumsum(density(x)) * x[1]
    at = np.interp((np.arange(20) + 0.5) / 20, cdf, x)
    lower, upper = post.band(at)
    ours, kde = (np.abs(f(x) - density(x)).sum() * x[1] for f in (post.pdf, stats.gaussian_kde(y)))
    covered = np.mean((lower <= density(at)) & (density(at) <= upper))
    return ours, kde, float(covered), float(post.diagnostics().r_hat.max())


def income(arguments: Any) -> None:
    cases = [(name, size) for size in arguments.sizes for name in DIVISORS]
    jobs = [(*case, seed) for case in cases for seed in range(arguments.replicates)]
    scores = np.reshape(spread(income_scores, jobs), (len(cases), -1, 4))
    rows = (
        (
            *case,
            own[:, 0].mean() / own[:, 1].mean(),
            f"{own[:, 2].mean():.1%}",
            f"{own[:, 3].max():.3f}",
        )
        for case, own in zip(cases, scores, strict=True)
    )
    print_table(("Incomes", "n", "L1 over a KDE's", "Coverage", "Largest R-hat"), rows)


SURVEYS: dict[str, tuple[Any, Callable]] = {
    "Normal, large values favoured": (
        stats.norm(),
        lambda y: 0.1 + 0.9 * stats.logistic.cdf(2 * y),
    ),
    "Gamma, in proportion to size": (stats.gamma(4), lambda y: np.minimum(0.03 + y / 15, 1)),
    "Laplace, two strata": (stats.laplace(), lambda y: np.where(y > 0.5, 1, 0.25)),
}


def survey_scores(name: str, seed: int) -> tuple[float, float, float]:
    (law, chance), rng = SURVEYS[name], np.random.default_rng(seed)
    population = law.rvs(10_000, rng)
    y = population[rng.uniform(size=len(population)) < chance(population)][:500]
    post = quiet_fit(y, sampling_weights=1 / chance(y), num_samples=1000)
    x, kde = law.ppf((np.arange(20) + 0.5) / 20), stats.gaussian_kde(y, weights=1 / chance(y))
    lower, upper = post.band(x)
    covered = np.mean((lower <= law.pdf(x)) & (law.pdf(x) <= upper))
    return l1_of(post.pdf, law), l1_of(kde, law), float(covered)


def survey(arguments: Any) -> None:
    jobs = [(name, seed) for name in SURVEYS for seed in range(arguments.replicates)]
    ours, kde, covered = np.reshape(spread(survey_scores, jobs), (len(SURVEYS), -1, 3)).mean(1).T
    rows = zip(SURVEYS, ours / kde, (f"{share:.1%}" for share in covered), strict=True)
    print_table(("Design", "L1 over a weighted KDE's", "Coverage"), rows)


HUMPS: dict[str, list[tuple[float, Any]]] = {
    "Normal": [(1, stats.norm())],
    "Student's t, 3": [(1, stats.t(3))],
    "Lognormal": [(1, stats.lognorm(1))],
    "Two normals": [(0.6, stats.norm()), (0.4, stats.norm(4, 1))],
    "Three normals": [(0.3, stats.norm(-5, 1)), (0.5, stats.norm()), (0.2, stats.norm(4, 0.6))],
    "A narrow one beside": [(0.93, stats.norm()), (0.07, stats.norm(3.5, 0.03))],
    "Two gammas": [(0.5, stats.gamma(2)), (0.5, stats.gamma(2, 8))],
    "Two lognormals": [(0.6, stats.lognorm(0.7)), (0.4, stats.lognorm(0.7, 6, 1.5))],
}


def hump_scores(name: str, seed: int) -> list[float]:
    from sklearn.metrics import adjusted_rand_score
    from sklearn.mixture import BayesianGaussianMixture, GaussianMixture

    (shares, laws), rng = zip(*HUMPS[name], strict=True), np.random.default_rng(seed)
    truth = rng.choice(len(laws), 500, p=shares)
    y = np.choose(truth, [law.rvs(500, rng) for law in laws])[:, None]
    post = quiet_fit(y, num_samples=1000)
    mixtures = (GaussianMixture(k, random_state=0).fit(y) for k in range(1, 9))
    labellings = (
        post.clusters().labels,
        min(mixtures, key=lambda mixture: mixture.bic(y)).predict(y),
        BayesianGaussianMixture(n_components=10, max_iter=1000, random_state=0).fit_predict(y),
    )
    indices = (adjusted_rand_score(truth, labels) for labels in labellings)
    return [post.modes().probabilities[len(laws)], *indices]


def humps(arguments: Any) -> None:
    jobs = [(name, seed) for name in HUMPS for seed in range(arguments.replicates)]
    scores = np.reshape(spread(hump_scores, jobs), (len(HUMPS), -1, 4)).mean(1)
    header = "Law", "Chance of the true count", "Our ARI", "Mixture by BIC", "Bayesian mixture"
    print_table(header, zip(HUMPS, *scores.T, strict=True))
    for path in arguments.files:
        print(path.stem, quiet_fit(np.loadtxt(path, delimiter=",", skiprows=1, usecols=0)).modes())


def main() -> None:
    parts = {part.__name__: part for part in (rounding, income, survey, humps)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("files", type=Path, nargs="*", help="CSV files whose modes to count")
    parser.add_argument("--replicates", type=int, default=10)
    parser.add_argument(
        "--sizes", type=int, nargs="+", default=(500, 5000, 50_000), help="of incomes"
    )
    arguments = parser.parse_args()
    parts[arguments.part](arguments)


if __name__ == "__main__":
    main()
