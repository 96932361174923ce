"""Read what a program lowers to on a platform that this machine need not have."""

import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from msm_jax._data.options import Options
from msm_jax._inference import chains, planning
from msm_jax._inference.tasks import ColumnTask
from msm_jax._regression.task import RegressionTask
from msm_jax.gibbs import _sweep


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
    kind = RegressionTask if "covariates" in given else ColumnTask
    task = kind.of_values(y, Options(**given))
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
