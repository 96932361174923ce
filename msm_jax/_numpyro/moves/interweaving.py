"""Interweave the densities' sweeps with moves of the user's sites."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from msm_jax._model.mixture import Mixture
from msm_jax._model.priors import Prior, centre_and_spread
from msm_jax._numerics.devices import when
from msm_jax._numerics.variates import Seed, stream
from msm_jax._numpyro.moves import latents, ridge
from msm_jax._numpyro.moves.indirect import step as indirect
from msm_jax._numpyro.moves.indirect.step import Pace
from msm_jax._numpyro.moves.latents import Attribution, Block
from msm_jax._numpyro.moves.tuning import Tuning
from msm_jax._numpyro.tracing.allocation import Allocation
from msm_jax._numpyro.tracing.model import Density, Evaluation, Model, ModelLayout, Values
from msm_jax.gibbs import _sweep
from msm_jax.gibbs._state import State

_RIDGE_PERIOD = 3
"""Rounds from one move along a ridge to the next. A step has a multiple of them."""

_FEWEST_WITH_LATENTS, _WITH_SLOW_LATENTS, _MOST_ROUNDS = 6, 15, 60
_EFFORT_FOR_LATENTS = 12
"""Rounds x what the data say of one draw, over what its prior says. Where they say little, the
draws and the density follow each other in short steps."""

_WORK_BUDGET = 50_000
"""Rounds x values in one step, past which slow ridges get no more rounds."""

_EFFORT = 0.0165
"""Rounds x (acceptance of shifts)^3. Many clusters make shifts rare, and are slow to merge."""

_EFFORT_FOR_MODES = 5
"""Rounds over sharpness^3. Well-parted modes accept shifts, and yet drift back to their nodes."""

_MEMORY = 50
"""How many steps of the warm-up the likelihood's curvature is averaged over."""


class Clock(NamedTuple):
    step: Array
    num_warmup: int

    @property
    def adapting(self) -> Array:
        return self.step < self.num_warmup

    @property
    def warming(self) -> Array:
        """Whether the sweep may be inexact."""
        return self.step < _sweep.inexact_sweeps(self.num_warmup)

    @property
    def rate(self) -> Array:
        """How fast the lengths of steps adapt."""
        return jnp.where(self.adapting, lax.rsqrt(self.step.astype(float) + 4), 0)


class Tested(NamedTuple):
    """The values of the indirect densities' sites, and what their steps have learned."""

    own: Values
    paces: dict[str, Pace]


class Interwoven(NamedTuple):
    """The interwoven densities just after an allocation, and what moves with them."""

    states: dict[str, State]
    allocations: dict[str, Allocation]
    log_weights: dict[str, Array]
    position: Values
    tuning: Tuning
    tested: Tested


def sweep_apart(seed: Seed, model: Model, position: Values, clock: Clock) -> Model:
    """Make plain sweeps of each density that is neither interwoven nor indirect."""
    layout, at, own = model.layout, model.read(position), dict(model.own)

    def swept(name: str, density: Density) -> Values:
        prior, parts = at.priors[name], at.realisations[name].parts(density.num_groups)
        moves, count = density.space.moves(prior, parts), density.space.plain_sweeps

        def sweep(turn: Array, state: State) -> State:
            return _sweep.sweep(
                stream(seed, name, turn), state, parts, prior, moves, clock.warming
            )[0]

        first = model.state_of(name, prior, count * clock.step)
        return density.site_values(lax.fori_loop(0, count, sweep, first), prior)

    for name, density in layout.densities.items():
        if name not in (*layout.interwoven, *layout.indirect):
            own |= swept(name, density)
    return model.at(own)


def _tested_steps(
    seed: Seed,
    model: Model,
    names: list[str],
    position: Values,
    tested: Tested,
    clock: Clock,
    states: dict[str, State],
) -> tuple[Values, Tested]:
    """Make the steps of these indirect densities, given the `states` of the direct ones."""
    mixtures = {n: Mixture(x.log_weights, x.locations, x.variances) for n, x in states.items()}
    for name in names:
        given = name, position, tested.paces[name], clock.rate, mixtures
        own, position, pace = indirect.steps(stream(seed, name), model.at(tested.own), *given)
        tested = Tested(tested.own | own, tested.paces | {name: pace})
    return position, tested


def step_apart(
    seed: Seed, model: Model, position: Values, paces: dict[str, Pace], clock: Clock
) -> tuple[Values, Tested]:
    """Make the steps of the indirect densities that have no latent draws to take turns with."""
    layout = model.layout
    sites = (site for name in layout.indirect for site in layout.densities[name].own.values())
    tested = Tested({site: model.own[site] for site in sites}, paces)
    names = [name for name in layout.indirect if name not in layout.with_latents]
    return _tested_steps(seed, model, names, position, tested, clock, {})


def num_rounds(layout: ModelLayout, tuning: Tuning, priors: dict[str, Prior]) -> Array:
    # A step has more rounds where latent draws or ridges are slow to move.
    fewest = _FEWEST_WITH_LATENTS if layout.drawn else _RIDGE_PERIOD * bool(layout.direct)
    affordable = _WORK_BUDGET / sum(math.prod(x.shape) for x in layout.densities.values())
    rates = [ridges.acceptance[ridge.SHIFT :: 2].min() for ridges in tuning.ridges.values()]
    needed = _EFFORT / jnp.array([1.0, *rates]).min() ** 3
    for ridges in tuning.ridges.values():
        for_modes = 3 + _EFFORT_FOR_MODES * ridges.sharpness**3
        needed = jnp.maximum(needed, jnp.where(ridges.level.any(), for_modes, 0))
    for name in layout.with_latents:
        curvature = jnp.maximum(tuning.information[name], 0).mean(where=layout.members(name))
        ratio = curvature * centre_and_spread(priors[name])[1] ** 2
        needed = jnp.fmax(needed, jnp.minimum(_EFFORT_FOR_LATENTS / ratio, _WITH_SLOW_LATENTS))
    # The mode at the prior's centre splits into many clusters, which hold it there until they
    # merge. Clusters of latent draws are the slowest to do so.
    for name in filter(tuning.ridges.__contains__, layout.with_latents):
        level = tuning.ridges[name].level[ridge.SHIFT :: 2].any()
        needed = jnp.maximum(needed, jnp.where(level, _WITH_SLOW_LATENTS, 0))
    rounds = jnp.maximum(jnp.minimum(needed, min(_MOST_ROUNDS, affordable)), fewest)
    return _RIDGE_PERIOD * jnp.round(rounds / _RIDGE_PERIOD).astype(jnp.int32)


def interweave(
    seed: Seed, model: Model, position: Values, tuning: Tuning, tested: Tested, clock: Clock
) -> Interwoven:
    """Make several sweeps with moves after each allocation, and allocate again for NUTS."""
    layout, reference = model.layout, model.read(tuning.reference)
    rounds = num_rounds(layout, tuning, reference.priors)
    blocks, attributions = latents.blocks_of(layout), list(tuning.attributions)
    for number, block in enumerate(blocks):
        # A run that is resumed on more data has more terms.
        attribute = partial(latents.attribute, model, block)
        if jax.eval_shape(attribute, reference).owner.shape != attributions[number].owner.shape:
            attributions[number] = attribute(reference)

    def turn(number: Array, chain: Interwoven) -> Interwoven:
        ridge_moves = rounds // _RIDGE_PERIOD
        # An intercept mixes more slowly than a scale, so two shifts come for each stretch.
        kind = (clock.step * ridge_moves + number // _RIDGE_PERIOD) % 3 // 2

        if names := [name for name in layout.with_latents if name in layout.indirect]:
            given = chain.position, chain.tested, clock, chain.states
            moved, tested = _tested_steps(stream(seed, "tested", number), model, names, *given)
            chain = chain._replace(position=moved, tested=tested)
        now = model.at(chain.tested.own)

        def move_along(chain: Interwoven) -> Interwoven:
            # The direction may depend on an indirect density as it is, but not as it was.
            anchor = now.read(tuning.reference) if layout.indirect else reference
            return _move_along_ridges(
                stream(seed, "ridges", number), now, chain, anchor, kind, ridge_moves, clock
            )

        def advance(chain: Interwoven) -> Interwoven:
            chain = _move_latents(stream(seed, "latents", number), now, chain, blocks, attributions)
            if tuning.ridges:
                chain = when(number % _RIDGE_PERIOD == 0, move_along, chain)
            return _update_parameters(stream(seed, "parameters", number), now, chain, number, clock)

        # One copy of the allocation serves the rounds and NUTS, which spares the compiler.
        return when(
            number < rounds,
            advance,
            _allocate(stream(seed, "allocation", number), now, chain, number, clock),
        )

    states = {
        name: model.state_of(name, reference.priors[name], jnp.int32(0))
        for name in layout.interwoven
    }
    allocations = {
        name: density.space.allocation.of(states[name], jnp.zeros(density.size, jnp.int32))
        for name, density in layout.densities.items()
        if name in states
    }
    weights = {name: state.log_weights for name, state in states.items()}
    direct = {name: states[name] for name in layout.direct}
    chain = Interwoven(direct, allocations, weights, position, tuning, tested)
    chain = lax.fori_loop(jnp.int32(0), rounds + 1, turn, chain)
    return _learn_information(
        stream(seed, "information"), model.at(chain.tested.own), chain, blocks, clock
    )


def _allocate(
    seed: Seed, model: Model, chain: Interwoven, number: Array, clock: Clock
) -> Interwoven:
    at, allocations, weights = model.read(chain.position), {}, {}
    for index, name in enumerate(chain.allocations):
        realised, prior = at.realisations[name], at.priors[name]
        density = model.layout.densities[name]
        if name in chain.states:
            parts, state = realised.parts(density.num_groups), chain.states[name]
            moves = density.space.moves(prior, parts)
            # Birth-death is costly, so only the first round of every few steps has it.
            count = state._replace(sweeps=jnp.where(number == 0, 4 * clock.step, 1))
            mixture = _sweep.after_birth_death(
                stream(seed, "birth-death", index), count, parts, prior, moves, clock.warming
            )
        else:
            state = model.state_of(name, prior, clock.step)
            mixture = Mixture(state.log_weights, state.locations, state.variances)
        nodes = realised.allocate(stream(seed, "nodes", index), mixture)
        after_birth_death = state._replace(locations=mixture.locations, variances=mixture.variances)
        allocations[name] = density.space.allocation.of(after_birth_death, nodes)
        weights[name] = mixture.log_weights
    return chain._replace(allocations=allocations, log_weights=weights)


def _move_latents(
    seed: Seed,
    model: Model,
    chain: Interwoven,
    blocks: list[Block],
    attributions: list[Attribution],
) -> Interwoven:
    # All the redraws come first, since they need the sticks that the other move integrates out.
    position, allocations = chain.position, dict(chain.allocations)
    for number, (block, attribution) in enumerate(zip(blocks, attributions, strict=True)):
        weights = chain.log_weights[block.density]
        position, allocations[block.density] = latents.redraw(
            stream(seed, "redraw", number),
            model,
            block,
            attribution,
            position,
            allocations,
            weights,
        )
    for number, (block, attribution) in enumerate(zip(blocks, attributions, strict=True)):
        if block.density in model.layout.indirect:
            continue
        curvatures = chain.tuning.curvatures(block.density, position)
        position, allocations[block.density] = latents.non_centred_step(
            stream(seed, "non-centred", number),
            model,
            block,
            attribution,
            position,
            allocations,
            curvatures,
        )
    return chain._replace(position=position, allocations=allocations)


def _move_along_ridges(
    seed: Seed,
    model: Model,
    chain: Interwoven,
    reference: Evaluation,
    kind: Array,
    ridge_moves: Array,
    clock: Clock,
) -> Interwoven:
    """Shift or stretch each density along each of its axes."""

    def move_along(name: str, axis: Array, chain: Interwoven) -> Interwoven:
        own_seed = stream(seed, name, axis)
        own_kind, ridges = 2 * axis + kind, chain.tuning.ridges[name]
        position, allocation, progress = ridge.move_along(
            own_seed, model, name, own_kind, ridges, reference, chain.position, chain.allocations
        )
        sharpness = allocation.sharpness(model.read(position).realisations[name])
        ridges = ridge.adapt(ridges, own_kind, progress, sharpness, clock.rate, ridge_moves)
        tuning = chain.tuning._replace(ridges=chain.tuning.ridges | {name: ridges})
        allocations = chain.allocations | {name: allocation}
        return chain._replace(position=position, allocations=allocations, tuning=tuning)

    for name in chain.tuning.ridges:
        dim = model.layout.densities[name].space.dim
        chain = lax.fori_loop(0, dim, partial(move_along, name), chain)
    return chain


def _update_parameters(
    seed: Seed, model: Model, chain: Interwoven, sweeps: Array, clock: Clock
) -> Interwoven:
    at, states = model.read(chain.position), {}
    for number, name in enumerate(chain.states):
        allocation, realised, prior = (
            chain.allocations[name],
            at.realisations[name],
            at.priors[name],
        )
        density = model.layout.densities[name]
        parts, groups = realised.parts(density.num_groups), density.num_groups
        state = chain.states[name]._replace(sweeps=sweeps)
        state, clusters = allocation.gathered(
            stream(seed, "clusters", number), realised, prior, groups, state
        )
        moves = density.space.moves(prior, parts)
        states[name], _ = _sweep.update_parameters(
            stream(seed, "parameters", number), state, parts, clusters, prior, moves, clock.warming
        )
    return chain._replace(states=states)


def _learn_information(
    seed: Seed, model: Model, chain: Interwoven, blocks: list[Block], clock: Clock
) -> Interwoven:
    # With the start's estimate alone, NUTS diverges where the latent draws have a free scale.
    at, averages = model.read(chain.position), dict(chain.tuning.information)
    rate = jnp.where(clock.adapting, 1 / jnp.minimum(clock.step + 2, _MEMORY).astype(float), 0)
    for number, block in enumerate(blocks):
        seen = latents.information(
            stream(seed, "block", number), model, block, at, chain.allocations
        )
        seen *= jnp.exp(2 * chain.tuning.log_stretch(block.density, chain.position))
        old = averages[block.density]
        averages[block.density] = jnp.where(block.members, old + rate * (seen - old), old)
    return chain._replace(tuning=chain.tuning._replace(information=averages))
