"""Fits on JAX's default device beside the same on the CPU, and the operations of each one's sweep.

On a machine with a GPU, this is the one command to run. Elsewhere it only counts.
"""

import os
import re
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np

import msm_jax as msm
from benchmarks.densities import CLAW
from benchmarks.harness import isolated, print_table, quiet_fit, timed
from msm_jax._data import dataset, rows
from msm_jax._data.options import Options
from msm_jax._inference import chains, planning
from msm_jax._inference.tasks import Task
from msm_jax.gibbs import _sweep

CASES = {"1,000 data sets of 100": (1000, 100), "5,000 values": (1, 5000), "1e6 values": (1, 10**6)}
LENGTH: dict[str, Any] = {"num_warmup": 500, "num_samples": 1000}


def lowered(function: Callable, arguments: tuple, platform: str) -> str:
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


def count_operations(module: str) -> dict[str, int]:
    """In StableHLO text, with each call counted as if it were written out."""
    bodies = dict(re.findall(r"func\.func \w+ @(\w+)(.*?)(?=func\.func|\Z)", module, re.S))

    def count(name: str) -> np.ndarray:
        scatters = re.findall(r'stablehlo\.scatter".*?: tensor<(\w+)>', bodies[name], re.S)
        own = bodies[name].count("stablehlo.while"), len(scatters), "".join(scatters).count("f")
        return sum(map(count, re.findall(r"\bcall @(\w+)", bodies[name])), np.array(own))

    return dict(zip(("loops", "scatters", "float scatters"), count("main").tolist(), strict=True))


def operations(size: int, platform: str) -> dict[str, int]:
    prepared = rows.prepare(dataset.read(CLAW.sample(size, 0), Options(), robust=True), Options())
    plan = planning.make([prepared], msm.Prior(), Options())
    chain, moves = Task(0, prepared, msm.Prior()).inputs(plan)[0], plan.moves
    assert moves is not None

    def sweep(chain: chains.Chain, state: Any) -> Any:
        return _sweep.sweep(chain.seed, state, chain.parts, chain.prior, moves, jnp.array(False))

    with jax.enable_x64(plan.dtype == np.float64):
        arguments = chain, jax.eval_shape(lambda x: chains.start(x, moves.hmc_kernels > 0), chain)
        return count_operations(lowered(sweep, arguments, platform))


def seconds(count: int, size: int) -> tuple[float, float]:
    """Of the first call and of the second, which compiles nothing."""
    ys = [CLAW.sample(size, index) for index in range(count)]

    def run() -> Any:
        if count == 1:
            return quiet_fit(ys[0], **LENGTH).pdf(0.0)
        return msm.fit_many(ys, summary=lambda post: post.pdf(0.0), progress_bar=False, **LENGTH)

    return timed(run)[0], timed(run)[0]


def main() -> None:
    cores, table = len(os.sched_getaffinity(0)), []
    # Each timing has the device to itself, so this process keeps to the CPU.
    if isolated(jax.default_backend) != "cpu":
        for name, case in CASES.items():
            first, second = isolated(seconds, *case, cores=cores)
            with patch.dict(os.environ, JAX_PLATFORMS="cpu"):
                on_cpu = isolated(seconds, *case, cores=cores)[1]
            table.append((name, first - second, second, on_cpu, on_cpu / second))
        print_table(("Case", "Compiling, s", "Device, s", "CPU, s", "Gain"), table)
    counts = [
        (size, platform, *operations(size, platform).values())
        for _, size in CASES.values()
        for platform in ("cpu", "cuda")
    ]
    print_table(("n", "Lowered for", "Loops", "Scatters", "Of floats"), counts)


if __name__ == "__main__":
    main()
