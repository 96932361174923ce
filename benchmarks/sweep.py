"""The time of one sweep, and of compiling it, beside the plain JAX baseline."""

from typing import Any

import jax
import jax.numpy as jnp

import msm_jax as msm
from benchmarks import baseline
from benchmarks.densities import CLAW
from benchmarks.harness import best_time, isolated, print_table, timed

SWEEPS = 100


def measure(name: str, size: int) -> tuple[float, float]:
    """Return seconds to trace and compile, and microseconds for a sweep, under `jax.jit`."""
    sample = CLAW.sample(size, 1)
    y, key = jnp.asarray((sample - sample.mean()) / sample.std()), jax.random.key(0)
    prior = msm.Prior.paper(depth=6)

    def step(key: jax.Array, state: Any, y: jax.Array) -> Any:
        if name == "baseline":
            return baseline.step(key, state, y)
        return msm.gibbs.step(key, state, y, prior)[0]

    state = baseline.init() if name == "baseline" else msm.gibbs.init(key, y, prior)

    def run(state: Any, y: jax.Array) -> Any:
        keys = jax.random.split(key, SWEEPS)
        return jax.lax.scan(lambda state, key: (step(key, state, y), None), state, keys)[0]

    compiling, compiled = timed(lambda: jax.jit(run).lower(state, y).compile())
    return compiling, 1e6 * best_time(compiled, compiled(state, y), y) / SWEEPS


def main() -> None:
    rows = []
    for size in (500, 5000):
        for cores in (1, 2):
            plain, paper = (
                isolated(measure, name, size, cores=cores) for name in ("baseline", "paper")
            )
            rows.append((size, cores, plain[1], paper[1], plain[1] / paper[1], plain[0], paper[0]))
    header = "n", "Cores", "Baseline, µs", "Ours, µs", "Ratio"
    print_table((*header, "Baseline compiles, s", "Ours compiles, s"), rows)


if __name__ == "__main__":
    main()
