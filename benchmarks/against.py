"""The time of a sweep and of compiling it, for each kind of part, over that at a git revision."""

import argparse
from functools import partial
from typing import Any

import numpy as np

import msm_jax as msm
from benchmarks.densities import CLAW
from benchmarks.harness import (
    ROOT,
    best_time,
    isolated_at,
    package_at,
    print_table,
    quiet_fit,
    timed,
)

CASES = ("small", "large", "groups", "bounds", "intervals", "tallies")
TURNS = 2


def case(name: str) -> tuple[Any, dict[str, Any]]:
    values = CLAW.sample({"small": 100, "large": 5000}.get(name, 1000), 0)
    if name == "tallies":
        counts, edges = np.histogram(CLAW.sample(10**6, 0), 60)
        return msm.Intervals(edges[:-1], edges[1:]), {"weights": counts, "num_warmup": 300}
    options: dict[str, dict[str, Any]] = {
        "small": {"num_warmup": 20_000},
        "groups": {"groups": np.arange(1000) % 5},
        "bounds": {"bounds": (-4, None)},
        "intervals": {"resolution": 0.1},
    }
    values = np.round(values, 1) if name == "intervals" else values
    return values, {"num_warmup": 3000} | options.get(name, {})


def measure(name: str) -> tuple[float, float]:
    """Seconds to compile a chain of `fit`, and microseconds for a sweep of its warm-up."""
    data, options = case(name)
    fit = partial(quiet_fit, data, num_chains=1, num_samples=1, **options)
    compiling, _ = timed(fit, num_warmup=1)
    seconds = np.mean([best_time(partial(fit, seed=seed), repeats=2) for seed in range(2)])
    return compiling, float(1e6 * seconds / options["num_warmup"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    arguments, rows = parser.parse_args(), []
    with package_at(arguments.revision) as earlier:
        for name in arguments.cases:
            turns = [[isolated_at(x, measure, name) for x in (ROOT, earlier)] for _ in range(TURNS)]
            now, before = np.min(turns, 0)
            rows.append((name, now[1], now[1] / before[1], now[0], now[0] / before[0]))
    print_table(("Case", "Sweep, µs", "Ratio", "Compiling, s", "Ratio"), rows)


if __name__ == "__main__":
    main()
