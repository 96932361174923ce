"""Run chains in short compiled stretches, so that progress shows and Ctrl-C is prompt.

The random numbers of a sweep depend only on the chain's seed and the sweep's number, so the
length of a stretch, which follows the clock, never changes a result. Only a limit on time does.
"""

import math
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from functools import partial
from threading import Event
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msm_jax._model.priors import Prior
from msm_jax._numerics import programs
from msm_jax._numerics.programs import Program, unoptimised_program
from msm_jax._numerics.variates import stream
from msm_jax._posterior.diagnostics import LEAST_DRAWS
from msm_jax._posterior.record import Draws
from msm_jax.gibbs import _sweep
from msm_jax.gibbs._moves import Moves
from msm_jax.gibbs._parts import AbstractParts
from msm_jax.gibbs._state import State

SweepParts = TypeVar("SweepParts", bound=AbstractParts)

_STRETCH_SECONDS = 0.2
_BUFFER_NUMBERS = 2**20
_NO_SWEEPS = np.zeros(4, np.int32)
_WARMUP_SHARE = 0.4
"""Of a limit on time, the most that the warm-up may take."""


class Stage(NamedTuple):
    num_warmup: int
    num_samples: int
    thinning: int
    first_sweep: int = 0
    runs: range = range(1)
    """The numbers of the runs that share a chain's draws. Each has its own start and warm-up."""

    def __str__(self) -> str:
        warmup = f"{self.num_warmup:,} sweeps of warm-up"
        warmup = f"{len(self.runs)} runs with {warmup}" if self.is_pooled else warmup
        return f"{warmup}, {self.num_samples:,} draws, thinning {self.thinning}"

    @property
    def num_sweeps(self) -> int:
        return len(self.runs) * self.num_warmup + self.num_samples * self.thinning

    @property
    def is_pooled(self) -> bool:
        return self.runs.stop > 1


class Chain(NamedTuple, Generic[SweepParts]):
    """The inputs of one chain, or of a batch.

    A seed of shape (chains, 2) gives chains that share their parts and prior. With one of shape
    (data sets, chains, 2), those lead with an axis over the data sets too.
    """

    seed: Any
    parts: SweepParts
    prior: Prior


class Reached(NamedTuple):
    """Where a stage left its chains."""

    state: State | None
    num_draws: int
    seconds: float
    """Of sampling, without compiling."""


def chain_seeds(key: Array, dataset: int, num_chains: int) -> np.ndarray:
    """Return seeds (chains, 2) that depend only on the key and on the two indices."""
    entropy = [int(word) for word in np.asarray(jax.random.key_data(key))]
    sequences = (np.random.SeedSequence(entropy, spawn_key=(dataset, c)) for c in range(num_chains))
    return np.stack([sequence.generate_state(2) for sequence in sequences])


def for_each(function: Callable, chain: Chain, *rest: Any) -> Any:
    """Map a function of one chain over a batch. Other arguments lead with the seed's axes."""
    if chain.seed.ndim > 1:
        seeds_only: Any = Chain._make([0, None, None])
        axes = [seeds_only if isinstance(x, Chain) else 0 for x in (chain, *rest)]
        function = jax.vmap(function, axes)
    return (jax.vmap(function) if chain.seed.ndim > 2 else function)(chain, *rest)


def start(chain: Chain, hmc: bool = False) -> State:
    def one(chain: Chain) -> State:
        return _sweep.start(stream(chain.seed, "start"), chain.parts, chain.prior, hmc)

    return for_each(one, chain)


def advance(chain: Chain, state: State, plan: Array, moves: Moves) -> tuple[State, Draws]:
    """Fill the head of a buffer; `plan` is (first sweep, draws, thinning, inexact until)."""
    first, count, thinning, inexact_until = plan
    length = _buffer_length(state)

    def one(chain: Chain, state: State) -> tuple[State, Draws]:
        def sweep(number: Array, state: State) -> State:
            seed = stream(chain.seed, "sweep", number)
            # The loop's own counter is the same for all chains, which keeps `vmap` cheap.
            state, parts = state._replace(sweeps=number), chain.parts.grown(number, inexact_until)
            return _sweep.sweep(seed, state, parts, chain.prior, moves, number < inexact_until)[0]

        def draw_of(state: State) -> Draws:
            mixture = state.log_weights, state.locations, state.variances
            return Draws(*mixture, state.hyperparameters, chain.parts.drawn(state.effects))

        def keep(index: Array, current: tuple[State, Draws]) -> tuple[State, Draws]:
            begin = first + index * thinning
            state = lax.fori_loop(begin, begin + thinning, sweep, current[0])
            return state, jax.tree.map(
                lambda old, new: lax.dynamic_update_index_in_dim(old, new, index, 0),
                current[1],
                draw_of(state),
            )

        empty = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), draw_of(state))
        return lax.fori_loop(jnp.int32(0), count, keep, (state, empty))

    return for_each(one, chain, state)


def _buffer_length(state: State) -> int:
    return min(128, max(1, _BUFFER_NUMBERS // (state.stop.size + state.variances.size)))


_start = unoptimised_program(start)
_advance = Program(advance, programs.SHORT_SUMS, kept=8)
_advance_tables = Program(advance, kept=3)
"""Covariates and several variables have sums over all the rows."""


def _advance_of(state: State) -> Program:
    return _advance if state.effects is None else _advance_tables


def footprint(chain: Chain, moves: Moves) -> int:
    """Bound the bytes that `run` needs on its device."""
    state, size = _start.outline(chain, hmc=bool(moves.marginal_hmc))
    return max(size, _advance_of(state).outline(chain, state, _NO_SWEEPS, moves=moves)[1])


def run(
    chain: Chain,
    state: State | None,
    moves: Moves,
    stage: Stage,
    stores: list[Draws],
    report: Callable[[int], Any],
    stop: Event,
    seconds: float = math.inf,
) -> Reached:
    """Run one stage from `state`, or from a new start, for at most so many `seconds`.

    The first data sets write their draws into `stores`, one each, with axes (chains, draws, ...).
    `report` is told how many sweeps each stretch made.
    """
    state = _start(chain, hmc=bool(moves.marginal_hmc)) if state is None else state
    program = partial(_advance_of(state), chain, moves=moves)
    # A stretch of no sweeps compiles the program before the clock starts.
    jax.block_until_ready(program(state, _NO_SWEEPS))
    done, filled, pace, spent = 0, 0, 1, 0.0
    while done < stage.num_sweeps and (spent < seconds or filled < LEAST_DRAWS):
        if stop.is_set():
            raise CancelledError
        if warming := done < stage.num_warmup:
            count, thinning = 1, min(pace, stage.num_warmup - done)
        else:
            room = min(_buffer_length(state), stage.num_samples - filled)
            count, thinning = min(max(1, pace // stage.thinning), room), stage.thinning
        plan = stage.first_sweep + done, count, thinning, _sweep.inexact_sweeps(stage.num_warmup)
        began = time.perf_counter()
        state, buffer = jax.block_until_ready(program(state, np.array(plan, np.int32)))
        taken = max(time.perf_counter() - began, 1e-6)
        spent, sweeps = spent + taken, count * thinning
        stretch = min(_STRETCH_SECONDS, seconds / 20, seconds - spent)
        pace = max(1, min(16 * pace, int(sweeps / taken * stretch)))
        if warming:
            # A warm-up that is behind the clock skips ahead, so that it passes all of its phases.
            due = int(stage.num_warmup * min(spent / (_WARMUP_SHARE * seconds), 1))
            sweeps = max(sweeps, due - done)
        else:
            store(chain, buffer, stores, filled, count)
            filled += count
        done += sweeps
        report(sweeps)
    return Reached(state, filled, spent)


def store(chain: Chain, buffer: Draws, stores: list[Draws], first: int, count: int) -> None:
    """Copy the first `count` draws of a batch into `stores`, from place `first` on."""
    parts = [np.asarray(x)[(None,) * (3 - chain.seed.ndim)] for x in jax.tree.leaves(buffer)]
    for number, own in enumerate(stores):
        for whole, part in zip(jax.tree.leaves(own), parts, strict=True):
            # Columns of padding are left behind.
            columns = map(slice, whole.shape[2:])
            whole[:, first : first + count] = part[number][:, :count, *columns]
