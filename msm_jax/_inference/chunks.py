"""Fit many data sets a chunk at a time, so that memory stays under a cap."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax

from msm_jax._inference import runner
from msm_jax._inference.planning import Plan
from msm_jax._inference.progress import Progress
from msm_jax._inference.tasks import Task
from msm_jax.gibbs._observations import SMALL_CAPACITY

_CPU_WIDTH = 8
_ACCELERATOR_WIDTH = 256
_BYTES_PER_CHAIN = 20_000
"""Its state and its Python objects, roughly."""


def run(
    indices: list[int],
    task_at: Callable[[int], Task],
    plan: Plan,
    max_memory: float,
    progress: Progress,
    brief: bool = False,
) -> Iterator[runner.Outcome]:
    """The fits, in order. A chunk starts only when the last one's have all been taken.

    `brief` chunks leave some lanes idle, but little is lost if the run is killed.
    """
    devices = jax.local_devices()
    numbers = (
        plan.stored_numbers
        + 3 * plan.layout.points * (1 + 2 * plan.layout.own_columns)
        + plan.layout.copies
    )
    each = numbers * plan.dtype.itemsize + plan.num_chains * _BYTES_PER_CHAIN
    size = max(1, int(max_memory // each))
    width = _width(plan, devices, min(size, max(1, len(indices))))
    # Whole batches for every worker leave none idle at the end of a chunk.
    whole = -(-width * runner.num_workers(devices) // plan.num_chains)
    size -= size % whole if size > whole else 0
    size = min(size, whole * (4 if width > 1 else 1)) if brief else size
    for first in range(0, len(indices), size):
        chunk = indices[first : first + size]
        work_each = progress.expected // first if first else runner.least_work(plan)
        progress.reserve((len(indices) - first - len(chunk)) * work_each)
        yield from runner.run(list(map(task_at, chunk)), plan, width, devices, progress)


def _width(plan: Plan, devices: Sequence[Any], num_datasets: int) -> int:
    """Chains in one vectorised call.

    On a CPU that pays only for small, regular sweeps, whose time goes to overhead. There it must
    depend on the plan alone, since another width rounds differently.
    """
    if plan.layout.own_columns:
        return 1 if devices[0].platform == "cpu" else plan.num_chains
    if devices[0].platform != "cpu":
        return min(_ACCELERATOR_WIDTH, -(-num_datasets * plan.num_chains // len(devices)))
    small = plan.layout.points <= SMALL_CAPACITY and not plan.layout.spans
    return _CPU_WIDTH if small and plan.moves is not None and not plan.moves.trades else 1
