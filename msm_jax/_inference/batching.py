"""Choose the devices, the chains in one vectorised call, and the data sets in progress."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from msm_jax._inference import chains, variational
from msm_jax._inference.chains import Chain
from msm_jax._inference.planning import Plan
from msm_jax._inference.stopping import Goal
from msm_jax._numerics import binary_tree
from msm_jax._numerics.devices import chosen_device, cpu_device, default_device
from msm_jax._numerics.threads import num_cores

_FEWEST_CPU_CHAINS, _CPU_CHAINS, _ACCELERATOR_CHAINS = 4, 8, 1024
_CPU_MEMORY, _ACCELERATOR_MEMORY = 2.5e8, 4e9
"""Bytes. An accelerator is busy only with thousands of data sets in progress."""

_MOST_CPU_ROWS = 2**15
"""Over all the chains of a lone fit. Up to here, launching its kernels costs a GPU more time."""

_BYTES_PER_CHAIN = 20_000
"""Its state and its Python objects, roughly."""

_BRIEF_BATCHES = 4
"""For each worker, in progress under a checkpoint. A kill loses these."""


class Width(NamedTuple):
    """One call takes so many data sets, with one chain of each or all of them."""

    datasets: int = 1
    chains: int = 1


def is_cpu(device: Any) -> bool:
    return device.platform == "cpu"


def program_of(plan: Plan, chain: Chain) -> Hashable:
    """Return a key that is equal for data sets which can share a call."""
    leaves, structure = jax.tree.flatten(chain)
    return plan.sizing.moves, plan.dtype, structure, tuple(map(np.shape, leaves))


@dataclass
class Batching:
    """How the `count` data sets of one call are run."""

    devices: list[Any]
    num_chains: int
    count: int = 1
    max_memory: float | None = None
    """For the data sets in progress, and for each call on an accelerator. None for a lone fit."""
    brief: bool = False
    """Whether few data sets are to be in progress, so that little is lost to a kill."""
    _widths: dict[Hashable, Width] = field(default_factory=dict)

    @classmethod
    def of_one(cls, plan: Plan) -> Self:
        """Return the batching of a lone fit. A small one keeps to the CPU, unless told not to."""
        layout = plan.sizing.layout
        rows = (layout.points + layout.spans + layout.copies) * plan.num_chains
        small = rows <= _MOST_CPU_ROWS and not layout.binned
        return cls(
            [cpu_device() if small and not chosen_device() else default_device()], plan.num_chains
        )

    @classmethod
    def of_many(
        cls, num_chains: int, count: int, max_memory: float | None, brief: bool = False
    ) -> Self:
        """Return the batching of a study."""
        device = default_device()
        # All CPU devices share the same cores, and each would compile a program of its own.
        devices = [device] if is_cpu(device) or chosen_device() else jax.local_devices()
        usual = _CPU_MEMORY if is_cpu(device) else _ACCELERATOR_MEMORY
        return cls(devices, num_chains, count, max_memory or usual, brief)

    @property
    def workers(self) -> int:
        """How many calls compute at once: one on each accelerator, or on each core."""
        return num_cores() if is_cpu(self.devices[0]) else len(self.devices)

    def goal(self, plan: Plan) -> Goal | None:
        """Return a data set's goal. An accelerator's batches fill only if few stages differ."""
        if plan.goal is None or self.max_memory is None or is_cpu(self.devices[0]):
            return plan.goal
        return plan.goal._replace(in_step=True)

    def window(self, plan: Plan) -> int:
        """Return how many data sets like this one may be in progress."""
        if not self.brief:
            return self._room(plan)
        batch = math.prod(self._widest(plan)) * self.workers
        return min(self._room(plan), math.ceil(_BRIEF_BATCHES * batch / self.num_chains))

    def width(self, plan: Plan, chain: Chain) -> Width:
        """Return the width for a data set's chains, and for all that share their program."""
        if (key := program_of(plan, chain)) not in self._widths:
            self._widths[key] = self._within_memory(plan, chain)
        return self._widths[key]

    def _room(self, plan: Plan) -> int:
        return max(1, int((self.max_memory or 0) // _host_bytes(plan)))

    def _widest(self, plan: Plan) -> Width:
        """Return the width if memory allows. For a lone fit, each core takes a chain at a time."""
        if is_cpu(self.devices[0]):
            return Width() if self.max_memory is None else _cpu_width(plan)
        each = min(math.ceil(self.count / self.workers), self._room(plan) // self.workers)
        return Width(max(1, min(_ACCELERATOR_CHAINS // self.num_chains, each)), self.num_chains)

    def _within_memory(self, plan: Plan, chain: Chain) -> Width:
        """Narrow a call until its program fits. One chain runs, whatever it needs."""
        layout, width, limit = plan.sizing.layout, self._widest(plan), self.max_memory
        if limit is None or is_cpu(self.devices[0]):
            return width
        # A first guess from the table of rows by nodes spares us the compiling of a huge program.
        table = (layout.points + layout.spans) * binary_tree.num_nodes(plan.depth) * width.chains
        guess = int(limit // (2 * table * plan.dtype.itemsize))
        width = width._replace(datasets=max(1, min(width.datasets, guess)))
        while width != Width() and (needed := self.footprint(plan, chain, width)) > limit:
            datasets = int(width.datasets * limit // needed)
            width = width._replace(datasets=max(1, datasets)) if width.datasets > 1 else Width()
        return width

    def footprint(self, plan: Plan, chain: Chain, width: Width) -> int:
        """Return the bytes that a call of this width needs, for chains like these."""
        if width.datasets > 1:
            chain = jax.tree.map(lambda x: np.broadcast_to(x, (width.datasets, *x.shape)), chain)
        seed = chain.seed[0] if width == Width() else chain.seed
        chain = chain._replace(seed=jax.device_put(seed, self.devices[0]))
        if plan.method == "svi":
            return variational.footprint(chain)
        return chains.footprint(chain, plan.sizing.moves)


def _host_bytes(plan: Plan) -> int:
    """Return about what a data set in progress holds."""
    layout = plan.sizing.layout
    numbers = plan.stored_numbers + plan.sizing.numbers_per_row * layout.points + layout.copies
    return numbers * plan.dtype.itemsize + plan.num_chains * _BYTES_PER_CHAIN


def _cpu_width(plan: Plan) -> Width:
    """Return a width that depends on the plan alone, since another would round differently."""
    count = plan.num_chains
    if not plan.sizing.batches_on_cpu:
        return Width()
    return Width(1 if count >= _FEWEST_CPU_CHAINS else _CPU_CHAINS // count, count)
