"""Large samples under `fit` with no options: the bins, summaries and SVI."""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import msm_jax as msm
from benchmarks.densities import CLAW
from benchmarks.harness import (
    ROOT,
    at_quantiles,
    best_time,
    isolated,
    package_at,
    print_table,
    quiet_fit,
    timed,
    worker,
)

LAWS: dict[str, Callable[[int, int], np.ndarray]] = {
    "Claw": CLAW.sample,
    "Gamma(3)": lambda size, seed: np.random.default_rng(seed).gamma(3, size=size),
}


def bins(arguments: Any) -> None:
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


def summary_times(path: Path) -> list[tuple[float, np.ndarray]]:
    post = msm.load(path)
    assert isinstance(post, msm.Posterior)
    x = np.append(np.linspace(-4, 4, 9000), np.sinh(np.linspace(-9, 9, 1000)))
    calls = (post.pdf, x), (post.cdf, x[::10]), (post.quantile, np.arange(1, 100) / 100)
    return [(best_time(*call), call[0](call[1])) for call in calls]


def save_fit(path: Path) -> None:
    quiet_fit(CLAW.sample(2000, 0), num_samples=1000).save(path)


def summaries(arguments: Any) -> None:
    with package_at(arguments.against) as earlier, tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fit.npz")
        with worker(earlier, 2) as call:
            call(save_fit, path)
            before = call(summary_times, path)
        now = isolated(summary_times, path, cores=2, folder=ROOT)
    names = "`pdf` at 10,000 points", "`cdf` at 1,000", "99 quantiles"
    rows = [
        (name, new[0], old[0], old[0] / new[0], f"{np.nanmax(np.abs(new[1] / old[1] - 1)):.0e}")
        for name, new, old in zip(names, now, before, strict=True)
    ]
    print_table(("Summary", "Seconds", "Earlier", "Gain", "Largest relative difference"), rows)


def svi(arguments: Any) -> None:
    rows = []
    for size in (500, 100_000):
        for name, sample in LAWS.items():
            y = sample(size, 0)
            gibbs, quick = (quiet_fit(y, method=method) for method in ("gibbs", "svi"))
            widths = [np.diff(post.band(at_quantiles(y)), axis=0) for post in (quick, gibbs)]
            ratios = np.quantile(widths[0] / widths[1], [0.5, 0, 1])
            seconds = timed(quiet_fit, y, method="svi")[0]
            rows.append((name, size, *ratios, seconds, f"{gibbs.diagnostics().r_hat.max():.3f}"))
    print_table(("Law", "n", "Median ratio", "Least", "Greatest", "SVI, s", "Gibbs's R-hat"), rows)


def main() -> None:
    parts = {part.__name__: part for part in (bins, summaries, svi)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--against", default="7e6b2b0", help="a git revision")
    arguments = parser.parse_args()
    parts[arguments.part](arguments)


if __name__ == "__main__":
    main()
