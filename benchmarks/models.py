"""Densities inside NumPyro models: their mixing beside NUTS, their wait, and their memory."""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO

import msm_jax as msm
from benchmarks.harness import (
    ROOT,
    ess_and_r_hat,
    isolated,
    peak_gigabytes,
    print_table,
    quiet_fit,
    timed,
)

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])

SESSION = """
import re, sys
example = re.search(r"```python\\n(.*?)```", sys.stdin.read(), re.S)[1]
example = example[: example.index("mcmc = ")].replace("rng(0)", f"rng({{sys.argv[1]}})")
exec(example)
mcmc = MCMC(msm.MSMGibbs(model), num_warmup=500, num_samples=1000, num_chains=4, {})
mcmc.run(jax.random.key(0), x, y)
jax.block_until_ready(mcmc.get_samples())
"""
SETTINGS = {
    "NumPyro's defaults": "",
    "No progress bar": "progress_bar=False",
}


# Each model returns the law that its data identify.
def regression() -> Any:
    rng = np.random.default_rng(0)
    x = rng.normal(size=100)
    y = 3 + 2 * x + rng.gamma(2.0, 0.7, size=100)
    intercept = numpyro.sample("intercept", dist.Normal(0, 5))
    slope = numpyro.sample("slope", dist.Normal(0, 5))
    scale = numpyro.sample("scale", dist.LogNormal(0, 0.5))
    errors = msm.density("errors")
    numpyro.sample("y", errors.affine(intercept + slope * x, scale), obs=y)
    return errors.affine(intercept, scale)


def deconvolution() -> Any:
    rng = np.random.default_rng(0)
    y = rng.choice([-1, 1], 300) + 0.2 * rng.normal(size=300) + 0.6 * rng.normal(size=300)
    law = msm.density("law")
    with numpyro.plate("values", 300):
        numpyro.sample("y", dist.Normal(numpyro.sample("value", law), 0.6), obs=y)
    return law


def logistic_effects() -> Any:
    rng = np.random.default_rng(0)
    effects = rng.choice([-1.5, 1.5], 60) + 0.3 * rng.normal(size=60)
    y = rng.binomial(5, 1 / (1 + np.exp(-effects)))
    law = msm.density("law")
    with numpyro.plate("units", 60):
        numpyro.sample("y", dist.Binomial(5, logits=numpyro.sample("effect", law)), obs=y)
    return law


def meta_analysis_of_counts() -> Any:
    rng = np.random.default_rng(0)
    years = rng.lognormal(6, 0.7, 100)
    y = rng.poisson(years * np.exp(-4.5 + 0.3 * rng.gamma(2.0, size=100)))
    mean = numpyro.sample("mean", dist.Normal(-4, 2))
    law = msm.density("law").affine(mean, numpyro.sample("spread", dist.HalfNormal(1)))
    with numpyro.plate("studies", 100):
        numpyro.sample("y", dist.Poisson(years * jnp.exp(numpyro.sample("log_rate", law))), obs=y)
    return law


MODELS = regression, deconvolution, logistic_effects, meta_analysis_of_counts


def sample(
    model: Callable, kernel: Callable, chains: int, warmup: int, draws: int, seed: int = 0
) -> tuple:
    """Return seconds to compile, seconds to run, and the draws and divergences by chain."""

    def run(key: Array) -> tuple[dict[str, Array], Array]:
        mcmc = MCMC(kernel(model), num_warmup=warmup, num_samples=draws, progress_bar=False)
        mcmc.run(key)
        return mcmc.get_samples(), mcmc.get_extra_fields()["diverging"]

    keys = jax.random.split(jax.random.key(seed), chains)
    compiling, program = timed(lambda: jax.jit(run).lower(keys[0]).compile())
    seconds, results = timed(lambda: [program(key) for key in keys])
    return compiling, seconds, *jax.tree.map(lambda *parts: np.stack(parts), *results)


def quantile_draws(model: Callable, samples: dict[str, np.ndarray]) -> np.ndarray:
    quantiles = jax.vmap(lambda values: handlers.substitute(model, values)().icdf(LEVELS))
    return np.asarray(jax.jit(lambda chains: jax.lax.map(quantiles, chains))(samples), float)


def mixing(model: Callable, gibbs: bool) -> tuple:
    # NUTS gets two short chains, as it is too slow for the full run.
    plan = (msm.MSMGibbs, 4, 500, 1000) if gibbs else (NUTS, 2, 100, 100)
    _, seconds, samples, diverging = sample(model, *plan)
    ess, r_hat = ess_and_r_hat(quantile_draws(model, samples))
    own = [x for name, x in samples.items() if x.ndim == 2 and "_" not in name]
    sites = f"{ess_and_r_hat(np.stack(own, -1))[1].max():.3f}" if own else ""
    worst, share = f"{r_hat.max():.3f}", f"{diverging.mean():.2%}"
    return seconds, ess.min(), ess.min() / seconds, worst, sites, share


def session(settings: str) -> list[float]:
    """Return seconds for the manual's regression in a new interpreter, and then on other data."""
    manual = (ROOT / "docs" / "numpyro.md").read_bytes()
    with tempfile.TemporaryDirectory() as cache:
        options = {"env": os.environ | {"MSM_JAX_CACHE": cache}, "capture_output": True}
        commands = ([sys.executable, "-c", SESSION.format(settings), seed] for seed in "01")
        return [timed(subprocess.run, x, input=manual, check=True, **options)[0] for x in commands]


def small_model(number: int) -> Callable[[], None]:
    # Each number gives other shapes, in one of three forms.
    x, y = np.random.default_rng(number).normal(size=(2, 30 + number))

    def model() -> None:
        law = msm.density("law")
        if number % 3 == 1:
            law = law.affine(numpyro.sample("slope", dist.Normal()) * x)
        with numpyro.plate("rows", len(y)):
            seen = dist.Normal(numpyro.sample("value", law)) if number % 3 == 2 else law
            numpyro.sample("y", seen, obs=y)

    return model


def memory(count: int = 30) -> None:
    """Run models of four chains in turn, with and without a progress bar, among other fits."""
    most, key = 0, jax.random.key(0)
    for number in range(count):
        model, rows = (
            small_model(number),
            np.random.default_rng(0).normal(size=(30 * number + 30, 2)),
        )
        options = {"num_warmup": 20, "num_samples": 20, "num_chains": 4}
        mcmc = MCMC(msm.MSMGibbs(model), progress_bar=number % 2 == 1, **options)
        mcmc.run(key)
        assert np.isfinite(mcmc.get_samples()["law_stop"]).all()
        most = max(most, Path("/proc/self/maps").read_bytes().count(b"\n"))
        if number % 10 == 4:
            quiet_fit(rows[:, 0], **options)
            quiet_fit(rows, fit=msm.fit_joint, **options)
            svi = SVI(model, msm.MSMGuide(model), numpyro.optim.Adam(0.01), Trace_ELBO())
            svi.run(key, 20, progress_bar=False)
    print_table(("Models", "Most mappings", "Peak GB"), [(count, most, peak_gigabytes())])


def survival(path: Path) -> None:
    times, died, sex = np.loadtxt(path, str, delimiter=",", skiprows=1, unpack=True)
    log_times = np.log(times.astype(float))
    ends = np.stack([log_times, np.where(died == "1", log_times, np.inf)], -1)

    def model() -> None:
        intercept = numpyro.sample("intercept", dist.Normal(6, 2))
        female = numpyro.sample("female", dist.Normal(0, 1))
        scale = numpyro.sample("scale", dist.LogNormal(0, 0.5))
        law = msm.density("errors").affine(intercept + female * (sex == "female"), scale)
        numpyro.sample("log_time", law.intervals(), obs=ends)

    mcmc = MCMC(
        msm.MSMGibbs(model),
        num_warmup=500,
        num_samples=1000,
        num_chains=4,
        chain_method="sequential",
    )
    mcmc.run(jax.random.key(0))
    msm.print_summary(mcmc)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("mixing", "session", "memory", "survival"))
    names = [model.__name__ for model in MODELS]
    parser.add_argument("--models", nargs="+", choices=names, default=names)
    parser.add_argument("--data", type=Path, help="CSV with a header, then time, event and sex")
    arguments = parser.parse_args()
    if arguments.part == "survival":
        return survival(arguments.data)
    if arguments.part == "memory":
        return memory()
    if arguments.part == "session":
        waits = [(name, *session(settings)) for name, settings in SETTINGS.items()]
        return print_table(("Settings", "First, s", "Later, s"), waits)
    rows = (
        (model.__name__, name, *isolated(mixing, model, name == "MSMGibbs"))
        for model in MODELS
        if model.__name__ in arguments.models
        for name in ("MSMGibbs", "NUTS")
    )
    columns = "Seconds", "Least ESS", "Per second", "R-hat", "R-hat of sites", "Divergent"
    return print_table(("Model", "Kernel", *columns), rows)


if __name__ == "__main__":
    main()
