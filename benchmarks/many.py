"""`fit_many` on 100 data sets of 100 values beside a loop over `fit` and BNPmix; and its memory."""

import numpy as np

import msm_jax as msm
from benchmarks import peers
from benchmarks.densities import MARRON_WAND
from benchmarks.harness import isolated, peak_gigabytes, print_table, quiet_fit, timed

POINTS = np.linspace(-3, 3, 32)
SETTINGS: dict[str, dict] = {
    "1 chain of 1000 sweeps": {"num_chains": 1, "num_warmup": 200, "num_samples": 800},
    "4 chains of 1500 sweeps": {"num_chains": 4, "num_warmup": 500, "num_samples": 1000},
}


def datasets(count: int) -> list[np.ndarray]:
    return [MARRON_WAND[8].sample(100, index) for index in range(count)]


def seconds(how: str, options: dict) -> float:
    """Warm, and with the density evaluated at a few points."""

    def run(ys: list[np.ndarray]) -> np.ndarray:
        if how == "loop":
            return np.stack([quiet_fit(y, **options).pdf(POINTS) for y in ys])
        return msm.fit_many(ys, progress_bar=False, **options).pdf(POINTS)

    run(datasets(2))
    return timed(run, datasets(100))[0]


def memory() -> tuple[float, float]:
    options: dict = {"num_chains": 1, "num_warmup": 100, "num_samples": 200}
    took, _ = timed(
        msm.fit_many,
        datasets(10_000),
        summary=msm.Posterior.mean_scale,
        progress_bar=False,
        **options,
    )
    return took, peak_gigabytes()


def main() -> None:
    rows = []
    for name, options in SETTINGS.items():
        loop, two, one = (
            isolated(seconds, how, options, cores=cores)
            for how, cores in (("loop", 2), ("many", 2), ("many", 1))
        )
        rows.append((name, loop, two, two / loop, one, one / two))
    print_table(
        ("Settings", "Loop, s", "`fit_many`, s", "Ratio", "On one core, s", "Gain from a second"),
        rows,
    )
    if peers.has_bnpmix():
        took, _ = isolated(peers.bnpmix_draws, datasets(100), POINTS)
        print(f"BNPmix (ICS), 1 chain of 1000 sweeps each, one core: {took:.1f} s")
    print(
        "10,000 data sets, 300 sweeps each: {:.0f} s, peak {:.2f} GB".format(
            *isolated(memory, cores=2)
        )
    )


if __name__ == "__main__":
    main()
