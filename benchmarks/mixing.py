"""Effective samples per second of f at 20 data quantiles, beside peers and an earlier revision.

Every program runs four chains on one core. Warm-up and evaluating the density are counted, and
ArviZ estimates every ESS.
"""

import argparse
from functools import partial

import numpy as np

import msm_jax as msm
from benchmarks import peers
from benchmarks.densities import marron_wand_sample
from benchmarks.harness import (
    ROOT,
    ess_and_r_hat,
    isolated,
    package_at,
    print_table,
    quiet_fit,
    timed,
)

CASES = {
    "Galaxies": (0, 82),
    "Claw, 500": (10, 500),
    "Claw, 5,000": (10, 5000),
    "Bimodal, 5,000": (6, 5000),
    "Bimodal, 50,000": (6, 50_000),
}
"""A Marron-Wand density and a size."""

REPLICATES = {82: 3, 500: 3, 5000: 1, 50_000: 1}
PEER_SWEEPS = {82: (500, 4000), 500: (500, 4000), 5000: (500, 1500), 50_000: (200, 500)}
"""Warm-up and draws for BNPmix. A short run flatters us, as ESS collapses when chains disagree."""


def at_quantiles(y: np.ndarray) -> np.ndarray:
    return np.quantile(y, (np.arange(20) + 0.5) / 20)


def cases(name: str) -> list[tuple[np.ndarray, np.ndarray]]:
    number, size = CASES[name]
    sample = (
        partial(marron_wand_sample, number, size) if number else lambda _: msm.datasets.galaxy()
    )
    return [(y, at_quantiles(y)) for y in map(sample, range(REPLICATES[size]))]


def rates(seconds: float, traces: np.ndarray) -> list[float]:
    ess, r_hat = ess_and_r_hat(traces)
    return [seconds, np.median(ess) / seconds, ess.min() / seconds, r_hat.max()]


def pooled(runs: list[list[float]]) -> list[float]:
    """Medians over the replicates, but the worst R-hat."""
    return [*np.median(runs, 0)[:3], max(run[3] for run in runs)]


def ours(name: str) -> list[float]:
    def traces(y: np.ndarray, x: np.ndarray, **options: int) -> np.ndarray:
        return quiet_fit(y, **options).pdf_draws(x)

    traces(*cases(name)[0], num_warmup=1, num_samples=8)
    return pooled([rates(*timed(traces, *case, seed=r)) for r, case in enumerate(cases(name))])


def theirs(name: str, sampler: str) -> list[float]:
    if sampler == "pyrichlet":
        y, x = cases(name)[0]
        return rates(*peers.pyrichlet_draws([y] * 4, x))
    runs = (
        peers.bnpmix_draws([y] * 4, x, sampler, *PEER_SWEEPS[len(y)], seed=r)
        for r, (y, x) in enumerate(cases(name))
    )
    return pooled([rates(*run) for run in runs])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--against", default="7e6b2b0", help="a git revision")
    parser.add_argument("--peers", nargs="*", default=["ICS", "SLI"] * peers.has("BNPmix"))
    arguments, rows = parser.parse_args(), []
    with package_at(arguments.against) as earlier:
        for name in arguments.cases:
            revisions = {"msm_jax": ROOT, arguments.against: earlier}
            results = {key: isolated(ours, name, folder=place) for key, place in revisions.items()}
            results |= {sampler: isolated(theirs, name, sampler) for sampler in arguments.peers}
            for program, figures in results.items():
                gains = np.divide(results["msm_jax"], figures)[1:3]
                rows.append((name, program, *figures[:3], f"{figures[3]:.3f}", *gains))
    header = "Data", "Program", "Seconds", "Median ESS/s", "Least ESS/s", "Worst R-hat"
    print_table((*header, "Our median over it", "Our least over it"), rows)


if __name__ == "__main__":
    main()
