"""Carry out a plan on some data sets: spread the chains over cores and devices until they agree."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice
from threading import Event
from typing import Any

import jax
import numpy as np

from msm_jax import _prior
from msm_jax._data import packing
from msm_jax._data.dataset import Dataset
from msm_jax._inference import chains as _chains
from msm_jax._inference import variational
from msm_jax._inference.chains import Chain, Stage
from msm_jax._inference.planning import Plan
from msm_jax._inference.progress import Progress
from msm_jax._posterior.draws import Draws, Origin
from msm_jax._posterior.posterior import Posterior
from msm_jax._prior import Prior
from msm_jax._pytrees import stack, take
from msm_jax._threads import num_cores, parallel_map

R_HAT_GOAL = 1.017


@dataclass(eq=False)
class Task:
    """One data set, and the state of its fit."""

    index: int
    data: Dataset
    rows: packing.Rows
    prior: Prior
    posterior: Posterior | None = None
    states: dict[int, Any] = field(default_factory=dict)
    """By chain."""

    def inputs(self, plan: Plan) -> tuple[Any, Prior]:
        bounds = self.data.bounds and self.data.scaling.standardise(np.array(self.data.bounds))
        # Uniform leaves let `alpha=1` and `alpha=1.0` share a compiled program.
        prior = jax.tree.map(lambda leaf: np.asarray(leaf, plan.dtype), self.prior_at(plan))
        return packing.pack(self.rows, bounds, plan.layout, plan.dtype), prior

    def prior_at(self, plan: Plan) -> Prior:
        return _prior.with_values(self.prior, {"depth": plan.depth})


def run(
    tasks: list[Task], plan: Plan, width: int, devices: Sequence[Any], progress: Progress
) -> list[Posterior]:
    """Fit every task, with `width` chains in each vectorised call."""
    with jax.enable_x64(plan.dtype == np.float64):
        if plan.method is None:
            return _run_svi(tasks, plan, devices, progress)
        pending, stage = tasks, plan.stage
        while pending:
            drawn = _run_stage(pending, plan, stage, width, devices, progress)
            for task in pending:
                _record(task, plan, stage, drawn.pop(task))
            if 2 * stage.thinning > plan.max_thinning:
                break
            r_hats = parallel_map(_largest_r_hat, pending)
            pending = [
                task for task, r_hat in zip(pending, r_hats, strict=True) if r_hat > R_HAT_GOAL
            ]
            count = plan.stage.num_samples
            stage = Stage(
                0, count - count // 4, 2 * stage.thinning, stage.first_sweep + stage.num_sweeps
            )
    return [task.posterior for task in tasks if task.posterior is not None]


def least_work(plan: Plan) -> int:
    """How far one fit will advance the progress bar, at the least."""
    return plan.num_chains * (
        variational.NUM_STEPS if plan.method is None else plan.stage.num_sweeps
    )


def _largest_r_hat(task: Task) -> float:
    assert task.posterior is not None
    return task.posterior.diagnostics().r_hat.max()


def _record(task: Task, plan: Plan, stage: Stage, chains: list[Draws]) -> None:
    """A longer run keeps every second draw of the last one's later half; the rest is warm-up."""
    draws = stack(chains)
    if task.posterior is not None:
        first = 1 - 2 * (plan.stage.num_samples - stage.num_samples)
        draws = jax.tree.map(
            lambda old, new: np.concatenate([old[:, first::2], new], 1),
            task.posterior._draws,
            draws,
        )
    task.posterior = Posterior(
        draws, task.prior_at(plan), task.data, Origin("gibbs", stage.thinning)
    )


def _run_stage(
    tasks: list[Task],
    plan: Plan,
    stage: Stage,
    width: int,
    devices: Sequence[Any],
    progress: Progress,
) -> dict[Task, list[Draws]]:
    lanes = []
    for task in tasks:
        seeds, inputs = (
            _chains.chain_seeds(plan.key, task.index, plan.num_chains),
            task.inputs(plan),
        )
        lanes += [(task, number, Chain(seed, *inputs)) for number, seed in enumerate(seeds)]
    progress.expect(len(lanes) * stage.num_sweeps)
    stop = Event()

    def run_batch(first: int) -> list[Draws]:
        batch = lanes[first : first + width]
        # A short batch is filled with copies, so that every call has one shape.
        padded = [(chain, task.states.get(number)) for task, number, chain in batch]
        padded += padded[-1:] * (width - len(batch))
        stacked = padded[0] if width == 1 else stack(padded)
        chain, state = jax.device_put(stacked, devices[first // width % len(devices)])
        assert plan.method is not None
        state, draws = _chains.run(
            chain, state, plan.method, stage, lambda n: progress.advance(n * len(batch)), stop
        )
        state = jax.device_get(state)
        for lane, (task, number, _) in enumerate(batch):
            task.states[number] = state if width == 1 else take(lane, state)
        return [take(lane, draws) for lane in range(len(batch))]

    batches = parallel_map(
        run_batch, range(0, len(lanes), width), workers=num_workers(devices), stop=stop
    )
    drawn: dict[Task, list[Draws]] = {task: [] for task in tasks}
    for (task, _, _), draws in zip(
        lanes, (draws for batch in batches for draws in batch), strict=True
    ):
        drawn[task].append(draws)
    return drawn


def num_workers(devices: Sequence[Any]) -> int:
    """A thread for each accelerator, or for each core."""
    return num_cores() if devices[0].platform == "cpu" else len(devices)


def _run_svi(
    tasks: list[Task], plan: Plan, devices: Sequence[Any], progress: Progress
) -> list[Posterior]:
    progress.expect(len(tasks) * least_work(plan))

    def run_one(number: int) -> Draws:
        task, chain = tasks[number // plan.num_chains], number % plan.num_chains
        seed = _chains.chain_seeds(plan.key, task.index, plan.num_chains)[chain]
        with jax.default_device(devices[number % len(devices)]):
            return variational.fit(seed, *inputs[task], plan.stage.num_samples, progress.advance)

    inputs = {task: task.inputs(plan) for task in tasks}
    runs = iter(
        parallel_map(run_one, range(len(tasks) * plan.num_chains), workers=num_workers(devices))
    )
    return [
        Posterior(
            stack(list(islice(runs, plan.num_chains))),
            task.prior_at(plan),
            task.data,
            Origin("svi"),
        )
        for task in tasks
    ]
