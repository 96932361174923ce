"""What sharing kernels gains for small groups, and censored survival beside Kaplan-Meier."""

import argparse
from pathlib import Path

import numpy as np
from scipy import stats

import msm_jax as msm
from benchmarks.densities import GRID, mix
from benchmarks.harness import quiet_fit


def sharing_ratio(seed: int) -> float:
    """Return L1 of one grouped fit over that of separate fits, for 12 groups of 30."""
    shares = np.random.default_rng(seed).uniform(0.15, 0.85, 12)
    truths = [mix((share, -1.2, 0.4), (1 - share, 1.0, 0.7)) for share in shares]
    ys = [truth.sample(30, seed, group) for group, truth in enumerate(truths)]
    post = quiet_fit(np.concatenate(ys), groups=np.repeat(np.arange(12), 30))
    together = [truth.errors(post.pdf(GRID, group=group))[0] for group, truth in enumerate(truths)]
    apart = [truth.errors(quiet_fit(y).pdf(GRID))[0] for y, truth in zip(ys, truths, strict=True)]
    return sum(together) / sum(apart)


def kaplan_meier_gap(path: Path) -> float:
    time, event = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 1), unpack=True)
    post = quiet_fit(msm.Intervals(time, np.where(event == 1, time, np.inf)), bounds=(0, None))
    curve = stats.ecdf(stats.CensoredData.right_censored(time, event == 0)).sf
    return np.abs(post.sf(time) - curve.evaluate(time)).max()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--survival", type=Path, help="CSV with a header, then time and event (0 if censored)"
    )
    survival = parser.parse_args().survival
    print(
        "L1 with shared kernels over L1 apart:",
        *(f"{sharing_ratio(seed):.2f}" for seed in range(3)),
    )
    if survival:
        print(f"Largest gap to Kaplan-Meier: {kaplan_meier_gap(survival):.3f}")
