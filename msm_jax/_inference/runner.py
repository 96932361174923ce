"""Carry out a plan on some data sets: spread the chains over cores and devices until they agree."""

from collections.abc import Sequence
from dataclasses import dataclass
from threading import Event
from typing import Any, NamedTuple

import jax
import numpy as np

from msm_jax._inference import chains, variational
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
    state: Any = None

    def make_room(self, count: int) -> Draws:
        """Keep every second one of the latest draws, and return the place for `count` more."""
        kept = len(self.store.locations) - count
        for leaf in jax.tree.leaves(self.store) if kept else ():
            leaf[:kept] = leaf[1 - 2 * kept :: 2]
        return take(slice(kept, None), self.store)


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
        [_Lane(chain, take(number, own)) for number, chain in enumerate(task.inputs(plan))]
        for task, own in zip(tasks, draws, strict=True)
    ]
    outcomes: dict[int, Outcome] = {}
    diagnose: Any = tasks[0].diagnose
    pending, stage = list(range(len(tasks))), plan.stage
    with jax.enable_x64(plan.dtype == np.float64):
        while pending:
            active = [lane for i in pending for lane in lanes[i]]
            if plan.moves is None:
                _run_svi(active, plan, devices, progress)
            else:
                _run_stage(active, plan.moves, stage, width, devices, progress)
            fits = [tasks[i].record(plan, draws[i], stage.thinning) for i in pending]
            verdicts = parallel_map(diagnose, fits) if plan.automatic else [None] * len(fits)
            outcomes |= zip(pending, map(Outcome, fits, verdicts), strict=True)
            if not plan.automatic or 2 * stage.thinning > plan.max_thinning:
                break
            pending = [i for i in pending if _largest_r_hat(outcomes[i]) > plan.r_hat_goal]
            # The later half of the old draws stays, thinned; the earlier half becomes warm-up.
            count = plan.stage.num_samples
            stage = Stage(
                0, count - count // 4, 2 * stage.thinning, stage.first_sweep + stage.num_sweeps
            )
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
        diagnostics.warn_if_unmixed(verdict, fit.origin.thinning, stacklevel=4)
    return Outcome(fit, verdict)


def least_work(plan: Plan) -> int:
    """How far one fit will advance the progress bar, at the least."""
    return plan.num_chains * (
        variational.NUM_STEPS if plan.moves is None else plan.stage.num_sweeps
    )


def num_workers(devices: Sequence[Any]) -> int:
    """A thread for each accelerator, or for each core."""
    return num_cores() if devices[0].platform == "cpu" else len(devices)


def _largest_r_hat(outcome: Outcome) -> float:
    assert outcome.diagnostics is not None
    return outcome.diagnostics.r_hat.max()


def _run_stage(
    lanes: list[_Lane],
    moves: Moves,
    stage: Stage,
    width: int,
    devices: Sequence[Any],
    progress: Progress,
) -> None:
    progress.expect(len(lanes) * stage.num_sweeps)
    stop = Event()

    def run_batch(first: int) -> None:
        batch = lanes[first : first + width]
        # A short batch is filled with copies, so that every call has one shape.
        padded = [(lane.chain, lane.state) for lane in batch + batch[-1:] * (width - len(batch))]
        stacked = padded[0] if width == 1 else stack(padded)
        chain, state = jax.device_put(stacked, devices[first // width % len(devices)])
        stores = [lane.make_room(stage.num_samples) for lane in batch]
        state = chains.run(
            chain, state, moves, stage, stores, lambda n: progress.advance(n * len(batch)), stop
        )
        state = jax.device_get(state)
        for number, lane in enumerate(batch):
            lane.state = state if width == 1 else take(number, state)

    parallel_map(run_batch, range(0, len(lanes), width), workers=num_workers(devices), stop=stop)


def _run_svi(lanes: list[_Lane], plan: Plan, devices: Sequence[Any], progress: Progress) -> None:
    progress.expect(len(lanes) * variational.NUM_STEPS)

    def run_lane(number: int) -> None:
        lane = lanes[number]
        with jax.default_device(devices[number % len(devices)]):
            draws = variational.fit(*lane.chain, plan.stage.num_samples, progress.advance)
        jax.tree.map(np.copyto, lane.store, draws)

    parallel_map(run_lane, range(len(lanes)), workers=num_workers(devices))
