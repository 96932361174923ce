"""Carry out a plan on some data sets: spread the chains over cores and devices until they agree."""

from collections.abc import Sequence
from dataclasses import dataclass
from threading import Event
from typing import Any, NamedTuple

import jax
import numpy as np

from msm_jax._data import design, packing
from msm_jax._data.rows import Prepared
from msm_jax._inference import chains, variational
from msm_jax._inference.chains import Chain, Stage
from msm_jax._inference.planning import Plan
from msm_jax._inference.progress import Progress
from msm_jax._model import priors
from msm_jax._model.effects import Effects
from msm_jax._model.priors import Prior
from msm_jax._numerics import heap
from msm_jax._numerics.pytrees import stack, take
from msm_jax._numerics.threads import num_cores, parallel_map
from msm_jax._posterior import diagnostics
from msm_jax._posterior.diagnostics import Diagnostics
from msm_jax._posterior.record import Draws, Fit, Origin
from msm_jax.gibbs._sweep import Moves


class Task(NamedTuple):
    """One data set to fit. Its `number` in the call decides its random stream."""

    number: int
    prepared: Prepared
    prior: Prior

    def record(self, plan: Plan, draws: Draws, thinning: int) -> Fit:
        method, thinning = ("svi", 1) if plan.moves is None else ("gibbs", thinning)
        origin = Origin(method, thinning, self.prepared.bins)
        return Fit(draws, self._prior_at(plan), self.prepared.data, origin)

    def inputs(self, plan: Plan) -> list[Chain]:
        data, rows = self.prepared.data, self.prepared.rows
        if data.covariates is None:
            parts = packing.pack(rows, data.standard_bounds(), plan.layout, plan.dtype)
        else:
            # Its tables are large, so the chains share one copy.
            with jax.enable_x64(plan.dtype == np.float64):
                parts = jax.device_put(design.pack(self.prepared, plan.dtype))
        # Uniform leaves let `alpha=1` and `alpha=1.0` share a compiled program.
        prior = jax.tree.map(lambda leaf: np.asarray(leaf, plan.dtype), self._prior_at(plan))
        seeds = chains.chain_seeds(plan.key, self.number, plan.num_chains)
        return [Chain(seed, parts, prior) for seed in seeds]

    def empty_draws(self, plan: Plan) -> Draws:
        def empty(*shape: int) -> np.ndarray:
            return np.empty((plan.num_chains, plan.stage.num_samples, *shape), plan.dtype)

        size = heap.num_nodes(plan.depth)
        learned = {name: empty() for name in sorted(priors.hyperpriors(self.prior))}
        data = self.prepared.data
        draws = Draws(empty(data.num_groups, size), empty(size), empty(size), learned)
        if data.covariates is None:
            return draws
        shared, own = data.covariates.widths
        curves = empty(shared), empty(shared), empty(size, own), empty(size, own)
        return draws._replace(effects=Effects(*curves, np.empty_like(empty(size), bool)))

    def _prior_at(self, plan: Plan) -> Prior:
        return priors.with_values(self.prior, {"depth": plan.depth})


class Outcome(NamedTuple):
    fit: Fit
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
    tasks: list[Task], plan: Plan, width: int, devices: Sequence[Any], progress: Progress
) -> list[Outcome]:
    """Fit every task, with `width` chains in each vectorised call."""
    # The workers fill these in place: what each thread allocates, the C library keeps for it.
    draws = [task.empty_draws(plan) for task in tasks]
    lanes = [
        [_Lane(chain, take(number, own)) for number, chain in enumerate(task.inputs(plan))]
        for task, own in zip(tasks, draws, strict=True)
    ]
    outcomes: dict[int, Outcome] = {}
    pending, stage = list(range(len(tasks))), plan.stage
    with jax.enable_x64(plan.dtype == np.float64):
        while pending:
            active = [lane for i in pending for lane in lanes[i]]
            if plan.moves is None:
                _run_svi(active, plan, devices, progress)
            else:
                _run_stage(active, plan.moves, stage, width, devices, progress)
            fits = [tasks[i].record(plan, draws[i], stage.thinning) for i in pending]
            judged = parallel_map(_judged, fits) if plan.automatic else map(Outcome, fits)
            outcomes |= zip(pending, judged, strict=True)
            if not plan.automatic or 2 * stage.thinning > plan.max_thinning:
                break
            pending = [i for i in pending if _largest_r_hat(outcomes[i]) > plan.r_hat_goal]
            # The later half of the old draws stays, thinned; the earlier half becomes warm-up.
            count = plan.stage.num_samples
            stage = Stage(
                0, count - count // 4, 2 * stage.thinning, stage.first_sweep + stage.num_sweeps
            )
    return list(outcomes.values())


def least_work(plan: Plan) -> int:
    """How far one fit will advance the progress bar, at the least."""
    return plan.num_chains * (
        variational.NUM_STEPS if plan.moves is None else plan.stage.num_sweeps
    )


def num_workers(devices: Sequence[Any]) -> int:
    """A thread for each accelerator, or for each core."""
    return num_cores() if devices[0].platform == "cpu" else len(devices)


def _judged(fit: Fit) -> Outcome:
    return Outcome(fit, diagnostics.diagnose(fit, fit.indices(None)))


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

    def run_one(number: int) -> None:
        lane = lanes[number]
        with jax.default_device(devices[number % len(devices)]):
            draws = variational.fit(*lane.chain, plan.stage.num_samples, progress.advance)
        jax.tree.map(np.copyto, lane.store, draws)

    parallel_map(run_one, range(len(lanes)), workers=num_workers(devices))
