"""Carry out a plan on some data sets: spread the chains over cores and devices until they agree.

A data set runs a stage, is diagnosed, and either ends or queues for another stage. None waits for
another: a batch is made of any that are ready for the same stage.
"""

import logging
import math
from collections import defaultdict, deque
from collections.abc import Callable, Generator, Hashable, Iterable
from concurrent.futures import Future
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from threading import Event
from typing import Any, NamedTuple

import jax
import numpy as np

from msm_jax._inference import batching as batches
from msm_jax._inference import chains, pooling, stopping, variational
from msm_jax._inference.batching import Batching, Width
from msm_jax._inference.chains import Chain, Reached, Stage
from msm_jax._inference.planning import Plan
from msm_jax._inference.progress import Progress
from msm_jax._inference.tasks import Task
from msm_jax._numerics.devices import on_the_cpu
from msm_jax._numerics.pytrees import stack, take
from msm_jax._numerics.threads import first_done, num_cores, thread_pool
from msm_jax._posterior import diagnostics
from msm_jax._posterior.diagnostics import Diagnostics
from msm_jax._posterior.record import Draws, Origin

_LOG = logging.getLogger("msm_jax")


class Outcome(NamedTuple):
    """One data set's fit, with its diagnostics if it has chains to compare."""

    fit: Any
    diagnostics: Diagnostics | None = None


@dataclass(eq=False)
class _Chains:
    """Chains of one data set that always share a call. Their `store` is (chains, draws, ...)."""

    run: "_Run"
    inputs: Chain
    store: Draws
    state: Any = None
    num_draws: int = 0
    """How many of the store's first draws are filled."""
    seconds: float = 0.0
    """Of their last stage."""


class _Run:
    """One data set in progress."""

    def __init__(self, order: int, task: Task, batching: Batching) -> None:
        self.order, self.task, self.plan = order, task, task.plan
        self.stage, self.seconds_left = self.plan.stage, self.plan.max_seconds
        self.goal = batching.goal(self.plan)
        self.outcome: Outcome | None = None
        inputs = task.inputs()
        self.program = batches.program_of(self.plan, inputs)
        self.width = batching.width(self.plan, inputs)
        self.share = Fraction(1, batching.window(self.plan))
        # The workers fill these in place: what each thread allocates, the C library keeps for it.
        self.draws = task.empty_draws()
        if self.width != Width():
            self.chains = [_Chains(self, inputs, self.draws)]
        else:
            if batches.is_cpu(batching.devices[0]):
                # One copy of the data serves all the chains.
                inputs = inputs._replace(parts=jax.device_put(inputs.parts, batching.devices[0]))
            self.chains = [
                _Chains(self, inputs._replace(seed=seed), take(slice(i, i + 1), self.draws))
                for i, seed in enumerate(inputs.seed)
            ]
        self.unfinished = len(self.chains)
        self.rounds = math.ceil(len(self.chains) / batching.workers)

    def conclude(self) -> None:
        """Set the outcome after a stage, or another stage if one is needed and allowed."""
        task = self.task
        plan, last, count = self.plan, self.stage, min(own.num_draws for own in self.chains)
        # On an accelerator, each of the small calls would wait behind a whole stretch of sweeps.
        with _precision(plan), on_the_cpu():
            fit = task.record(take(np.s_[:, :count], self.draws), _origin(plan, last))
            found, step = task.diagnose(fit) if plan.is_checked else None, None
        if self.goal and found and count == plan.stage.num_samples:
            seconds = max(self.rounds * max(own.seconds for own in self.chains), 1e-6)
            self.seconds_left -= seconds
            sweeps_left = self.seconds_left / seconds * last.num_sweeps
            step = stopping.next_stage(self.goal, last, fit.shape, found, sweeps_left)
        if step is None:
            # Dropping the chains breaks a cycle, so the draws are freed with the outcome.
            self.outcome, self.chains = Outcome(fit, found), []
        else:
            self._extend(*step)

    def _extend(self, stage: Stage, kept: np.ndarray) -> None:
        for leaf in jax.tree.leaves(self.draws):
            leaf[:, : len(kept)] = leaf[:, kept]
        for own in self.chains:
            own.num_draws = len(kept)
        self.stage, self.unfinished = stage, len(self.chains)
        _LOG.info("Data set %d goes on with %s", self.task.number, stage)


def _origin(plan: Plan, last: Stage) -> Origin:
    if last.is_pooled:
        return Origin(plan.method, runs=plan.num_chains * last.runs.stop)
    return Origin(plan.method, 1 if plan.method == "svi" else last.thinning)


def _precision(plan: Plan) -> AbstractContextManager:
    """Return the context, for this thread alone, in which JAX computes as the plan says."""
    return jax.enable_x64(plan.dtype == np.float64)


def _run_batch(batch: list[_Chains], device: Any, progress: Progress, stop: Event) -> None:
    run = batch[0].run
    # A short batch is filled with copies, so that every call has one shape.
    padded = batch + batch[-1:] * (run.width.datasets - len(batch))
    pairs = [(own.inputs, own.state) for own in padded]
    inputs, state = jax.device_put(stack(pairs) if len(pairs) > 1 else pairs[0], device)
    stores = [take(np.s_[:, own.num_draws :], own.store) for own in batch]

    def report(steps: int) -> None:
        progress.advance(steps * len(batch) * run.width.chains)

    moves, end = run.plan.sizing.moves, Reached(None, run.stage.num_samples, 0.0)
    if run.plan.method == "svi":
        variational.run(inputs, stores, report)
    elif run.stage.is_pooled:
        pooling.run(inputs, moves, run.stage, stores, report, stop)
    else:
        limit = run.seconds_left / run.rounds
        end = chains.run(inputs, state, moves, run.stage, stores, report, stop, limit)
    state = jax.device_get(end.state)
    for place, own in enumerate(batch):
        own.state = take(place, state) if len(pairs) > 1 else state
        own.num_draws, own.seconds = own.num_draws + end.num_draws, end.seconds


class _Scheduler:
    """The queue of batches and diagnoses for the threads. Only the caller's thread uses it."""

    def __init__(self, tasks: Iterable[Task], batching: Batching, progress: Progress) -> None:
        self._tasks, self._batching, self._progress = enumerate(tasks), batching, progress
        self._runs: deque[_Run] = deque()
        self._upcoming: tuple[int, Task] | None = None
        self._load = Fraction()
        self._waiting: dict[Hashable, list[_Chains]] = defaultdict(list)
        self._busy: dict[Future, Callable[[], None]] = {}
        self._concluding, self._stop = 0, Event()
        if batches.is_cpu(batching.devices[0]):
            # A fit's chains that would be left for a last, half-idle round join the first.
            spare = batching.num_chains % batching.workers if batching.count == 1 else 0
            self._threads = batching.workers + spare
            # A second batch waits for each thread, while the caller is busy with an outcome.
            self._free = batching.devices * 2 * self._threads
        else:
            # A device runs one batch while the host stores the draws of another.
            self._free = batching.devices * 2
            self._threads = len(self._free) + num_cores()

    def outcomes(self) -> Generator[Outcome, None, None]:
        try:
            with thread_pool(self._threads) as self._submit:
                yield from iter(self._next_outcome, None)
        finally:
            self._stop.set()

    def _next_outcome(self) -> Outcome | None:
        done = {future for future in self._busy if future.done()}
        while True:
            for future in done:
                future.result()
                self._busy.pop(future)()
            while self._free and (batch := self._next_batch()):
                device = self._free.pop(0)
                with _precision(batch[0].run.plan):
                    future = self._submit(_run_batch, batch, device, self._progress, self._stop)
                self._busy[future] = partial(self._after_batch, batch, device)
            if not self._runs:
                return None
            if self._runs[0].outcome:
                self._load -= self._runs[0].share
                return self._runs.popleft().outcome
            done = first_done(self._busy)

    def _next_batch(self) -> list[_Chains]:
        """Pick the oldest chains. A batch goes short only if no more can join it soon."""
        while not (keys := [k for k, x in self._waiting.items() if len(x) >= x[0].run.width[0]]):
            if not self._admit():
                all_busy = len(self._busy) >= self._batching.workers
                soon = all_busy or self._concluding or (self._runs and self._runs[0].outcome)
                keys = [] if soon else list(self._waiting)
                break
        if not keys:
            return []
        key = min(keys, key=lambda key: self._waiting[key][0].run.order)
        waiting = self._waiting.pop(key)
        size = waiting[0].run.width.datasets
        self._waiting.update({key: waiting[size:]} if waiting[size:] else {})
        return waiting[:size]

    def _admit(self) -> bool:
        """Start the next data set if there is room for it, and return whether there was."""
        if self._load >= 1 or not (entry := self._upcoming or next(self._tasks, None)):
            return False
        self._upcoming, plan = entry, entry[1].plan
        if self._load + Fraction(1, self._batching.window(plan)) > 1:
            return False
        _LOG.info("Data set %d: %s", entry[1].number, plan)
        with _precision(plan):
            self._runs.append(run := _Run(*entry, self._batching))
        self._upcoming, self._load = None, self._load + run.share
        usual = self._progress.expected // run.order if run.order else _work(run)
        self._progress.reserve((self._batching.count - run.order - 1) * usual)
        self._queue(run)
        return True

    def _queue(self, run: _Run) -> None:
        if run.chains:
            self._progress.expect(_work(run))
            self._waiting[run.stage, run.program] += run.chains

    def _after_batch(self, batch: list[_Chains], device: Any) -> None:
        self._free.append(device)
        for run in (own.run for own in batch):
            run.unfinished -= 1
            if run.unfinished:
                continue
            if run.share == 1 or self._batching.count == 1:
                # Outside the pool, a lone diagnosis can use every core.
                run.conclude()
                self._queue(run)
            else:
                self._concluding += 1
                self._busy[self._submit(run.conclude)] = partial(self._after_diagnosis, run)

    def _after_diagnosis(self, run: _Run) -> None:
        self._concluding -= 1
        self._queue(run)


def _work(run: _Run) -> int:
    """Return how far the present stage will advance the progress bar."""
    steps = variational.NUM_STEPS if run.plan.method == "svi" else run.stage.num_sweeps
    return run.plan.num_chains * steps


def run(
    tasks: Iterable[Task], batching: Batching, progress: Progress
) -> Generator[Outcome, None, None]:
    """Fit the tasks, and yield their outcomes in order. Close it to stop its threads."""
    return _Scheduler(tasks, batching, progress).outcomes()


def run_one(task: Task, progress_bar: bool) -> Outcome:
    """Fit one task, and warn the caller's caller if the chains disagree."""
    batching = Batching.of_one(task.plan)
    with (
        Progress(progress_bar) as progress,
        closing(run([task], batching, progress)) as outcomes,
    ):
        fit, verdict = next(outcomes)
    if fit.origin.runs:
        pooling.announce()
    if verdict is not None:
        diagnostics.warn_if_unmixed(verdict, fit.origin.thinning, 4, task.plan.min_ess)
    return Outcome(fit, verdict)
