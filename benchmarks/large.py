"""Large samples under `fit` with no options: the bins, and SVI."""

import argparse
from collections.abc import Callable

import numpy as np

from benchmarks.densities import CLAW
from benchmarks.harness import (
    at_quantiles,
    print_table,
    quiet_fit,
    timed,
)

LAWS: dict[str, Callable[[int, int], np.ndarray]] = {
    "Claw": CLAW.sample,
    "Gamma(3)": lambda size, seed: np.random.default_rng(seed).gamma(3, size=size),
}


def bins() -> None:
    rng = np.random.default_rng(0)
    y = np.append(rng.gamma(3, size=999_000), rng.normal(4, 0.002, 1000))
    x = np.append(at_quantiles(y), 4)
    usual, finer = (quiet_fit(y, bins=count) for count in ("auto", 4 * 384))
    sd = usual.pdf_draws(x).std((0, 1))
    moved = np.abs(finer.pdf(x) - usual.pdf(x)) / sd
    error = np.sqrt(sum(1 / post.diagnostics().ess[:20] for post in (usual, finer)))
    print(f"With four times the bins, f moves by at most {moved.max():.2f} posterior sds")
    print(f"(median {np.median(moved):.2f}; its Monte Carlo sd is up to {error.max():.2f}).")
    print(f"f at the line: {usual.pdf(4):.3f} +- {sd[-1]:.3f}; truth 0.346, or 0.146 with no line.")


def svi() -> None:
    rows = []
    for size in (500, 100_000):
        for name, sample in LAWS.items():
            y = sample(size, 0)
            gibbs, quick = (quiet_fit(y, method=method) for method in ("gibbs", "svi"))
            draws = [post.pdf_draws(at_quantiles(y)) for post in (quick, gibbs)]
            widths = [np.ptp(np.quantile(x, [0.025, 0.975], (0, 1)), axis=0) for x in draws]
            ratios = np.quantile(widths[0] / widths[1], [0.5, 0, 1])
            seconds = timed(quiet_fit, y, method="svi")[0]
            rows.append((name, size, *ratios, seconds, f"{gibbs.diagnostics().r_hat.max():.3f}"))
    print_table(("Law", "n", "Median ratio", "Least", "Greatest", "SVI, s", "Gibbs's R-hat"), rows)


def main() -> None:
    parts = {part.__name__: part for part in (bins, svi)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parts[parser.parse_args().part]()


if __name__ == "__main__":
    main()
