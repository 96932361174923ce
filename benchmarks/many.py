"""`fit_many` on 100 data sets of 100 values beside a loop over `fit` and BNPmix; and its memory."""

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
    """Warm seconds, with the density evaluated at a few points, and the peak in gigabytes."""

    def run(ys: list[np.ndarray]) -> np.ndarray:
        if how == "loop":
            return np.stack([quiet_fit(y, **options).pdf(POINTS) for y in ys])
        return msm.fit_many(ys, progress_bar=False, **options).pdf(POINTS)

    run(datasets(2))
    return best_time(run, datasets(100), repeats=repeats), peak_gigabytes()


def memory() -> tuple[float, float]:
    def summary(post: msm.Posterior) -> np.ndarray:
        return post.pdf(POINTS)

    took, _ = timed(msm.fit_many, datasets(10_000), summary=summary, progress_bar=False, **SCHEDULE)
    return took, peak_gigabytes()


def main() -> None:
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
    took, peak = isolated(memory, cores=2)
    print(f"10,000 data sets, 1 chain of 1000 sweeps each: {took:.0f} s, peak {peak:.2f} GB")


if __name__ == "__main__":
    main()
