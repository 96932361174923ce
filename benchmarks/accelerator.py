"""Fits on JAX's default device beside the same on the CPU, and the operations of each one's sweep.

On a machine with a GPU, this is the one command to run. Elsewhere it counts, and sizes the batches
of the accelerator's path as compiled for the CPU.
"""

import os
import re
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.diagnostics import effective_sample_size

import msm_jax as msm
from benchmarks.densities import CLAW
from benchmarks.harness import isolated, print_table, quiet_fit, timed
from msm_jax._data.options import Options
from msm_jax._inference import batching, chains, planning
from msm_jax._inference.tasks import ColumnTask
from msm_jax._regression.task import RegressionTask
from msm_jax.gibbs import _sweep
from msm_jax.gibbs._observations import LARGE

CASES = {"1,000 data sets of 100": (1000, 100), "5,000 values": (1, 5000), "1e6 values": (1, 10**6)}
LENGTH: dict[str, Any] = {"num_warmup": 500, "num_samples": 1000}
POINTS, MAX_MEMORY = np.linspace(-2, 2, 9), 2.5e8
BATCHES: dict[str, tuple[int, dict[str, Any]]] = {
    "100 values": (100, {}),
    "5,000 rounded values": (5000, {"resolution": 0.25}),
    "1,000 values in 5 groups": (1000, {"groups": True}),
    "10,000 values, not binned": (10_000, {"bins": None}),
    "70,000 values": (70_000, {}),
    "500 values with a covariate": (500, {"covariates": True}),
    "500 values by SVI": (500, {"method": "svi"}),
}


def lowered(function: Callable, arguments: tuple, platform: str) -> str:
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


def _total(module: str, count: Callable[[str], Any]) -> np.ndarray:
    """Sum over the functions of StableHLO text, as if each call were written out."""
    bodies = dict(re.findall(r"func\.func \w+ @(\w+)(.*?)(?=func\.func|\Z)", module, re.S))

    def within(name: str) -> np.ndarray:
        calls = re.findall(r"\bcall @(\w+)", bodies[name])
        return sum(map(within, calls), np.array(count(bodies[name])))

    return within("main")


def count_operations(module: str) -> dict[str, int]:
    def count(body: str) -> tuple[int, int, int]:
        scatters = re.findall(r'stablehlo\.scatter".*?: tensor<(\w+)>', body, re.S)
        return body.count("stablehlo.while"), len(scatters), "".join(scatters).count("f")

    names = "loops", "scatters", "float scatters"
    return dict(zip(names, _total(module, count).tolist(), strict=True))


def loops_of_unknown_length(module: str) -> int:
    """Count the loops whose whole test is not that of a counter against a constant."""
    counted = (
        r"\s*(%\S+) = stablehlo\.constant .*"
        r"\s*\S+ = stablehlo\.compare +LT, %iterArg\w*, \1,.*\s*stablehlo\.return"
    )

    def count(body: str) -> int:
        return sum(not re.match(counted, test) for test in body.split("cond {")[1:])

    return int(_total(module, count))


def planned(y: np.ndarray, **given: Any) -> tuple[planning.Plan, chains.Chain]:
    """Return the plan of a fit, and the inputs of its chains."""
    options, kind = Options(**given), RegressionTask if "covariates" in given else ColumnTask
    packed = kind.pack(kind.read(y, options, robust=True), options, msm.Prior())
    task = kind.of(0, packed, kind.default_prior(), options)
    return task.plan, task.inputs()


def sweep_of(y: np.ndarray, **options: Any) -> tuple[Callable, tuple]:
    """Return one sweep of a default fit's four chains, and its arguments."""
    plan, batch = planned(y, **options)
    moves = plan.sizing.moves

    def sweep(batch: chains.Chain, states: Any, number: jax.Array) -> Any:
        def one(chain: chains.Chain, state: Any) -> Any:
            state = state._replace(sweeps=number)
            return _sweep.sweep(chain.seed, state, *chain[1:], moves, jnp.array(False))

        return chains.for_each(one, batch, states)

    states = jax.eval_shape(lambda x: chains.start(x, moves.marginal_hmc > 0), batch)
    return sweep, (batch, states, np.int32(0))


def operations(size: int, platform: str) -> list[int]:
    with jax.enable_x64(size > LARGE):
        module = lowered(*sweep_of(CLAW.sample(size, 0)), platform)
    return [loops_of_unknown_length(module), *count_operations(module).values()]


def batch_of(size: int, options: dict[str, Any]) -> tuple[int, int, float]:
    """Return the data sets and chains of a call in a study of 1,000, and its megabytes."""
    y, x = CLAW.sample(size, 0), np.random.default_rng(0).random(size)
    columns = {"groups": (5 * x).astype(int), "covariates": x}
    plan, chain = planned(y, **{name: columns.get(name, value) for name, value in options.items()})
    with (
        jax.enable_x64(plan.dtype == np.float64),
        patch.object(batching, "is_cpu", lambda _: False),
        patch.object(jax.lax, "platform_dependent", lambda *args, cpu, default: default(*args)),
    ):
        batches = batching.Batching.of_many(plan.num_chains, 1000, MAX_MEMORY)
        width = batches.width(plan, chain)
        return *width, batches.footprint(plan, chain, width) / 1e6


def timings(count: int, size: int) -> tuple[float, float, np.ndarray]:
    """Time a first call and a second, and return f and its Monte Carlo error at `POINTS`."""
    ys = [CLAW.sample(size, index) for index in range(count)]

    def summary(post: msm.Posterior) -> np.ndarray:
        draws = post.pdf_draws(POINTS)
        return np.stack(
            [draws.mean((0, 1)), draws.std((0, 1)) / effective_sample_size(draws) ** 0.5]
        )

    def run() -> Any:
        if count == 1:
            return summary(quiet_fit(ys[0], **LENGTH))[None]
        return msm.fit_many(ys, summary=summary, progress_bar=False, max_memory=2e9, **LENGTH)

    return timed(run)[0], *timed(run)


def main() -> None:
    cores, table = len(os.sched_getaffinity(0)), []
    # Each timing has the device to itself, so this process keeps to the CPU.
    if isolated(jax.default_backend) != "cpu":
        for name, case in CASES.items():
            first, second, found = isolated(timings, *case, cores=cores)
            with patch.dict(os.environ, JAX_PLATFORMS="cpu"):
                _, on_cpu, expected = isolated(timings, *case, cores=cores)
            gaps = (found[:, 0] - expected[:, 0]) / np.hypot(found[:, 1], expected[:, 1])
            gap = np.sqrt(np.mean(gaps**2))
            table.append((name, first - second, second, on_cpu, on_cpu / second, gap))
        header = "Case", "Compiling, s", "Device, s", "CPU, s", "Gain"
        print_table((*header, "Gap in Monte Carlo errors (about 1 if right)"), table)
    with patch.dict(os.environ, MSM_JAX_CACHE="0"):
        widths = [(name, *isolated(batch_of, *x, cores=cores)) for name, x in BATCHES.items()]
    print_table(("Study", "Data sets in a call", "Chains of each", "MB, of 250 allowed"), widths)
    counts = [
        (size, platform, *operations(size, platform))
        for _, size in CASES.values()
        for platform in ("cpu", "cuda")
    ]
    print_table(("n", "Lowered for", "Open loops", "Loops", "Scatters", "Of floats"), counts)


if __name__ == "__main__":
    main()
