"""Regression with two-humped errors: the slope beside that of least squares."""

import argparse
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.infer import MCMC

import msm_jax as msm
from benchmarks.densities import mix
from benchmarks.harness import print_table, spread

SLOPE = 1.5
ERRORS = mix((1 / 2, [-1, 1], 0.25))


def model(x: Array, y: Array) -> None:
    slope = numpyro.sample("slope", dist.Normal(0, 5))
    numpyro.sample("y", msm.density("errors").affine(loc=slope * x), obs=y)


def simulate(size: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    x = np.random.default_rng([seed, 1]).normal(size=size)
    return x, SLOPE * x + ERRORS.sample(size, seed, 2)


@jax.jit
def slope_draws(key: Array, x: Array, y: Array) -> Array:
    mcmc = MCMC(msm.MSMGibbs(model), num_warmup=300, num_samples=500, progress_bar=False)
    mcmc.run(key, x, y)
    return mcmc.get_samples()["slope"]


def slope_study(seeds: range) -> list[Any]:
    results = []
    for seed in seeds:
        x, y = simulate(100, seed)
        draws = np.asarray(slope_draws(jax.random.key(seed), x, y))
        lower, upper = np.quantile(draws, [0.025, 0.975])
        estimate = x @ y / (x @ x)
        error = np.std(y - estimate * x, ddof=1) / np.sqrt(x @ x)
        results.append(
            (
                draws.std(),
                draws.mean(),
                lower < SLOPE < upper,
                error,
                estimate,
                abs(estimate - SLOPE) < 1.984 * error,
            )
        )
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=400)
    arguments = parser.parse_args()
    halves = [(range(half, arguments.replicates, 2),) for half in (0, 1)]
    results = np.concatenate(spread(slope_study, halves)).T
    rows = [
        (name, sd.mean(), np.sqrt(np.mean((estimate - SLOPE) ** 2)), f"{covered.mean():.1%}")
        for name, (sd, estimate, covered) in (
            ("MSM errors", results[:3]),
            ("Least squares", results[3:]),
        )
    ]
    print_table(("Slope", "Mean sd", "Root mean squared error", "Coverage of 95% intervals"), rows)


if __name__ == "__main__":
    main()
