"""The time of a sweep and of compiling it, for each kind of part, over that at a git revision."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import msm_jax as msm
from benchmarks.densities import CLAW
from benchmarks.harness import ROOT, package_at, print_table, quiet_fit, timed, worker

CASES = ("small", "large", "groups", "bounds", "intervals", "bins")
COMPILES, RUNS = 3, 24


def case(name: str) -> tuple[Any, dict[str, Any]]:
    values = CLAW.sample({"small": 100, "large": 5000}.get(name, 1000), 0)
    if name == "bins":
        counts, edges = np.histogram(CLAW.sample(10**6, 0), 60)
        return msm.Intervals(edges[:-1], edges[1:]), {"weights": counts, "num_warmup": 16}
    options: dict[str, dict[str, Any]] = {
        "small": {"num_warmup": 8000},
        "groups": {"groups": np.arange(1000) % 5},
        "bounds": {"bounds": (-4, None)},
        "intervals": {"resolution": 0.1},
    }
    values = np.round(values, 1) if name == "intervals" else values
    return values, {"num_warmup": 640} | options.get(name, {})


def seconds(name: str, seed: int, compiling: bool) -> float:
    """Return the seconds to compile a chain of `fit`, or for a sweep of its warm-up."""
    data, options = case(name)
    fit = partial(quiet_fit, data, num_chains=1, num_samples=1, seed=seed, **options)
    if not compiling:
        return timed(fit)[0] / options["num_warmup"]
    jax.clear_caches()
    return timed(fit, num_warmup=1)[0]


def compare(calls: list[Callable], name: str, count: int, compiling: bool) -> tuple[float, float]:
    """Return median seconds and ratios. The two take turns, as a machine's speed drifts."""
    times = np.empty((count, 2))
    for turn in range(count):
        for side in (turn % 2, 1 - turn % 2):
            times[turn, side] = calls[side](seconds, name, turn, compiling)
    return np.median(times[:, 0]), np.median(times[:, 0] / times[:, 1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    arguments, rows = parser.parse_args(), []
    with package_at(arguments.revision) as folder, worker(ROOT) as now, worker(folder) as earlier:
        for name in arguments.cases:
            compiling = compare([now, earlier], name, COMPILES, True)
            sweep, ratio = compare([now, earlier], name, RUNS, False)
            rows.append((name, 1e6 * sweep, ratio, *compiling))
    print_table(("Case", "Sweep, µs", "Ratio", "Compiling, s", "Ratio"), rows)


if __name__ == "__main__":
    main()
