"""`fit_many` on 100 data sets of 100 values beside a loop over `fit` and BNPmix; and its memory."""

import argparse
from typing import Any

import numpy as np

import msm_jax as msm
from benchmarks import peers
from benchmarks.densities import MARRON_WAND
from benchmarks.harness import best_time, isolated, peak_gigabytes, print_table, quiet_fit, timed
from benchmarks.paper import SCHEDULE

POINTS = np.linspace(-3, 3, 32)
SETTINGS: dict[str, dict] = {
    "1 chain of 1000 sweeps": SCHEDULE,
    "4 chains of 1500 sweeps": {"num_chains": 4, "num_warmup": 500, "num_samples": 1000},
    "4 chains, until they agree": {},
}


def datasets(count: int) -> list[np.ndarray]:
    return [MARRON_WAND[8].sample(100, index) for index in range(count)]


def measure(how: str, options: dict, repeats: int) -> tuple[float, float]:
    """Return warm seconds, with the density at a few points, and the peak in gigabytes."""

    def run(ys: list[np.ndarray]) -> np.ndarray:
        if how == "loop":
            return np.stack([quiet_fit(y, **options).pdf(POINTS) for y in ys])
        return msm.fit_many(ys, progress_bar=False, **options).pdf(POINTS)

    run(datasets(2))
    return best_time(run, datasets(100), repeats=repeats), peak_gigabytes()


def memory(count: int) -> tuple[float, float]:
    """Return the seconds and the peak gigabytes of a study that keeps only a summary."""
    ys = datasets(count)
    short: dict[str, Any] = {"num_chains": 1, "num_warmup": 50, "num_samples": 100}
    took, _ = timed(msm.fit_many, ys, summary=msm.Posterior.mean_scale, progress_bar=False, **short)
    return took, peak_gigabytes()


def speed() -> None:
    rows = []
    # Short runs suffer most from a noisy machine, so they are repeated and the best is kept.
    for (name, options), repeats in zip(SETTINGS.items(), (3, 2, 1), strict=True):
        (loop, _), (two, peak), (one, _) = (
            isolated(measure, how, options, repeats, cores=cores)
            for how, cores in (("loop", 2), ("many", 2), ("many", 1))
        )
        rows.append((name, loop, two, two / loop, one, one / two, peak))
    header = "Settings", "Loop, s", "`fit_many`, s", "Ratio"
    print_table((*header, "On one core, s", "Gain from a second", "Peak GB"), rows)
    if peers.has("BNPmix"):
        took, _ = isolated(peers.bnpmix_draws, datasets(100), POINTS)
        print(f"BNPmix (ICS), 1 chain of 1000 sweeps each, one core: {took:.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("speed", "memory"))
    if parser.parse_args().part == "speed":
        return speed()
    rows = [(count, *isolated(memory, count, cores=2)) for count in (1000, 10_000)]
    print_table(("Data sets", "Seconds", "Peak GB"), rows)


if __name__ == "__main__":
    main()
