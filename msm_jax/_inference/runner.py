"""Carry out a plan on some data sets: spread the chains over cores and devices until they agree."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from threading import Event
from typing import Any, NamedTuple

import jax
import numpy as np

from msm_jax._inference import chains, stopping, variational
from msm_jax._inference.chains import Chain, Stage
from msm_jax._inference.planning import Plan
from msm_jax._inference.progress import Progress
from msm_jax._inference.tasks import JointTask, Task
from msm_jax._numerics import compiled_code
from msm_jax._numerics.pytrees import stack, take
from msm_jax._numerics.threads import num_cores, parallel_map
from msm_jax._posterior import diagnostics
from msm_jax._posterior.diagnostics import Diagnostics
from msm_jax._posterior.record import Draws
from msm_jax.gibbs._sweep import Moves


class Outcome(NamedTuple):
    fit: Any
    """As its task records it."""
    diagnostics: Diagnostics | None = None
    """If the run needed them, to choose its length."""


@dataclass
class _Lane:
    """One chain, the place for its draws, and where it stands."""

    chain: Chain
    store: Draws
    stage: Stage
    state: Any = None
    num_draws: int = 0
    """How many of the store's first draws are filled."""

    def extend(self, stage: Stage) -> None:
        """The draws that the next stage keeps move to the front of the store."""
        kept = stopping.kept_draws(self.num_draws, self.stage.thinning, stage.thinning)
        for leaf in jax.tree.leaves(self.store):
            leaf[: len(kept)] = leaf[kept]
        self.stage, self.num_draws = stage, len(kept)


def run(
    tasks: Sequence[Task | JointTask],
    plan: Plan,
    width: int,
    devices: Sequence[Any],
    progress: Progress,
) -> list[Outcome]:
    """Fit every task, with `width` chains in each vectorised call."""
    compiled_code.free_if_crowded()
    # The workers fill these in place: what each thread allocates, the C library keeps for it.
    draws = [task.empty_draws(plan) for task in tasks]
    lanes = [
        [_Lane(chain, take(i, own), plan.stage) for i, chain in enumerate(task.inputs(plan))]
        for task, own in zip(tasks, draws, strict=True)
    ]

    def outcome_of(index: int) -> Outcome:
        task: Any = tasks[index]
        count = min(lane.num_draws for lane in lanes[index])
        filled = take(np.s_[:, :count], draws[index])
        fit = task.record(plan, filled, lanes[index][0].stage.thinning)
        return Outcome(fit, task.diagnose(fit) if plan.goal else None)

    outcomes: dict[int, Outcome] = {}
    pending, seconds_left = list(range(len(tasks))), plan.max_seconds
    with jax.enable_x64(plan.dtype == np.float64):
        while pending:
            active, seconds = [lane for i in pending for lane in lanes[i]], 0.0
            if plan.moves is None:
                _run_svi(active, plan, devices, progress)
            else:
                seconds = _run_stages(active, plan.moves, width, devices, progress, seconds_left)
            outcomes |= zip(pending, parallel_map(outcome_of, pending), strict=True)
            seconds_left -= seconds
            repeats = seconds_left / max(seconds, 1e-6)
            pending = [i for i in pending if _extend(lanes[i], outcomes[i], plan, repeats)]
    return list(outcomes.values())


def run_one(task: Task | JointTask, plan: Plan, progress_bar: bool) -> Outcome:
    """On the default device, with a warning to the caller's caller if the chains disagree."""
    device = jax.device_put(np.zeros(())).device
    # On a CPU each core takes one chain at a time; an accelerator takes them all at once.
    width = 1 if device.platform == "cpu" else plan.num_chains
    with Progress(progress_bar) as progress:
        ((fit, verdict),) = run([task], plan, width, [device], progress)
    if plan.moves is not None and plan.stage.num_samples >= diagnostics.LEAST_DRAWS:
        verdict = verdict or task.diagnose(fit)
        diagnostics.warn_if_unmixed(verdict, fit.origin.thinning, 4, plan.min_ess)
    return Outcome(fit, verdict)


def least_work(plan: Plan) -> int:
    """How far one fit will advance the progress bar, at the least."""
    return plan.num_chains * (
        variational.NUM_STEPS if plan.moves is None else plan.stage.num_sweeps
    )


def num_workers(devices: Sequence[Any]) -> int:
    """A thread for each accelerator, or for each core."""
    return num_cores() if devices[0].platform == "cpu" else len(devices)


def _extend(lanes: list[_Lane], outcome: Outcome, plan: Plan, repeats: float) -> bool:
    """This gives one fit's chains another stage, if they need it and may have it.

    There is time left to run their last stage `repeats` more times.
    """
    count, last = plan.stage.num_samples, lanes[0].stage
    if plan.goal is None or outcome.diagnostics is None or outcome.fit.shape[1] < count:
        return False
    shortfall = plan.goal.shortfall(outcome.diagnostics, last.thinning)
    stage = stopping.extension(plan.goal, last, count, shortfall, repeats * last.num_sweeps)
    if stage is not None:
        for lane in lanes:
            lane.extend(stage)
    return stage is not None


def _run_stages(
    lanes: list[_Lane],
    moves: Moves,
    width: int,
    devices: Sequence[Any],
    progress: Progress,
    seconds: float,
) -> float:
    """This runs each chain's stage, within so many `seconds` in all, and says how many it took."""
    progress.expect(sum(lane.stage.num_sweeps for lane in lanes))
    alike = defaultdict(list)
    for lane in sorted(lanes, key=lambda lane: -lane.stage.num_sweeps):
        alike[lane.stage].append(lane)
    batches = [own[i : i + width] for own in alike.values() for i in range(0, len(own), width)]
    rounds, stop = math.ceil(len(batches) / num_workers(devices)), Event()

    def run_batch(number: int) -> float:
        batch = batches[number]
        # A short batch is filled with copies, so that every call has one shape.
        padded = [(lane.chain, lane.state) for lane in batch + batch[-1:] * (width - len(batch))]
        stacked = padded[0] if width == 1 else stack(padded)
        chain, state = jax.device_put(stacked, devices[number % len(devices)])
        stores = [take(slice(lane.num_draws, None), lane.store) for lane in batch]

        def report(sweeps: int) -> None:
            progress.advance(sweeps * len(batch))

        end = chains.run(
            chain, state, moves, batch[0].stage, stores, report, stop, seconds / rounds
        )
        state = jax.device_get(end.state)
        for place, lane in enumerate(batch):
            lane.state = state if width == 1 else take(place, state)
            lane.num_draws += end.num_draws
        return end.seconds

    workers = num_workers(devices)
    return rounds * max(parallel_map(run_batch, range(len(batches)), workers=workers, stop=stop))


def _run_svi(lanes: list[_Lane], plan: Plan, devices: Sequence[Any], progress: Progress) -> None:
    progress.expect(len(lanes) * variational.NUM_STEPS)

    def run_lane(number: int) -> None:
        lane = lanes[number]
        with jax.default_device(devices[number % len(devices)]):
            draws = variational.fit(*lane.chain, plan.stage.num_samples, progress.advance)
        jax.tree.map(np.copyto, lane.store, draws)
        lane.num_draws = plan.stage.num_samples

    parallel_map(run_lane, range(len(lanes)), workers=num_workers(devices))
