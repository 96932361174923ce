"""What each extra move is worth: effective samples per second with it, over those without."""

import argparse
from unittest.mock import patch

import numpy as np
from scipy.stats import gmean

from benchmarks.densities import MARRON_WAND
from benchmarks.harness import at_quantiles, ess_and_r_hat, isolated, print_table, quiet_fit, timed
from msm_jax._inference import sizing
from msm_jax.gibbs import _moves
from msm_jax.gibbs._moves import Moves

DENSITIES = (2, 3, 4, 6, 8, 9, 10, 12)
MOVES = {
    "none": _moves.GIBBS_ALONE,
    "label switching": _moves.FOR_SMALL,
    "that and birth-death": _moves.FOR_MEDIUM,
    "those and HMC": _moves.FOR_LARGE,
}


def rates(seconds: float, traces: np.ndarray) -> list[float]:
    ess, r_hat = ess_and_r_hat(traces)
    return [seconds, np.median(ess) / seconds, ess.min() / seconds, r_hat.max()]


def measure(size: int, moves: Moves) -> np.ndarray:
    """Return the `rates` of four chains of 4,500 sweeps on each density."""
    samples = [MARRON_WAND[number].sample(size, number, size) for number in DENSITIES]

    def traces(y: np.ndarray, **options: int) -> np.ndarray:
        return quiet_fit(y, **options).pdf_draws(at_quantiles(y))

    with patch.object(sizing, "_choose_moves", lambda *_: moves):
        traces(samples[0], num_warmup=1, num_samples=8)
        return np.array([rates(*timed(traces, y, thinning=4)) for y in samples])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=(100, 500, 2000))
    rows = []
    for size in parser.parse_args().sizes:
        results = {name: isolated(measure, size, moves) for name, moves in MOVES.items()}
        for name, result in results.items():
            gains = gmean(result / results["none"])[:3]
            rows.append((size, name, *gains, f"{result[:, 3].max():.3f}"))
    print_table(("n", "Moves", "Time", "Median ESS/s", "Least ESS/s", "Worst R-hat"), rows)


if __name__ == "__main__":
    main()
