"""One Metropolis-Hastings step of an indirect density."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from msm_jax._model.mixture import Mixture
from msm_jax._numerics import variates
from msm_jax._numerics.devices import when
from msm_jax._numerics.pytrees import either
from msm_jax._numerics.variates import Seed, stream
from msm_jax._numpyro.moves.indirect import compensation, proposal, surrogate
from msm_jax._numpyro.tracing.model import Evaluation, Model, Values
from msm_jax._numpyro.tracing.realisations import Realisations
from msm_jax.gibbs._parts import Parts

_ACCEPTANCE = 0.3
_LOG_IMAGINARY = math.log(0.1), math.log(1e6)
_WHOLE = 0.999
_RARELY, _SLIDING = 0.1, 0.3


class Pace(NamedTuple):
    """The log of how many imaginary draws a surrogate has, with the model's uses and without.

    The warm-up learns both. The kind of surrogate that needs fewer is then the usual one.
    """

    with_uses: Array
    alone: Array

    @classmethod
    def first(cls) -> "Pace":
        return cls(jnp.log(jnp.ones(())), jnp.log(jnp.full((), 100.0, float)))


class _Reading(NamedTuple):
    at: Evaluation
    terms: Array
    """The log joint, less the density's prior."""
    log_chances: list[Array]
    worths: list[Array]


def _read(
    model: Model, name: str, position: Values, mixtures: dict[str, Mixture], informed: Array
) -> _Reading:
    """Read the model. If the surrogate is `informed`, the direct draws' likelihood will cancel."""

    def log_joint(nudges: Array) -> tuple[Array, Evaluation]:
        at = model.read(position, nudges={name: nudges})
        return at.terms().sum(), at

    slopes, at = jax.grad(log_joint, has_aux=True)(jnp.zeros(model.layout.densities[name].heard))
    mixtures, uses, drawn = (
        at.indirect.mixtures | mixtures,
        at.indirect.uses[name],
        at.realisations[name],
    )
    direct = when(
        ~informed,
        lambda _: drawn.marginal_log_likelihood(mixtures[name]) + drawn.log_unit(),
        jnp.zeros_like(drawn.loc),
    )
    others = [x for x in model.layout.densities if x != name and x not in model.layout.tied]
    terms = [at.terms(), direct - drawn.log_unit()]
    terms += [at.realisations[x].marginal_log_likelihood(mixtures[x]) for x in others]
    worths = [drawn.present.astype(direct.dtype)]
    for use, slope in zip(
        uses, lax.split(slopes, [len(x.log_chances) for x in uses]) if uses else (), strict=True
    ):
        worth = jnp.clip(slope, jnp.where(use.realised.exact(), 0, -1), 1)
        worths.append(jnp.where(jnp.isfinite(use.log_chances + slope), worth, 0))
    return _Reading(at, jnp.concatenate(terms), [direct, *(x.log_chances for x in uses)], worths)


def observations(model: Model, name: str, position: Values) -> Realisations:
    """Return the direct draws, and the other uses that are worth a whole observation here."""
    here = _read(model, name, position, {}, jnp.array(True))
    uses = zip(compensation.uses_of(here.at, name), here.worths, strict=True)
    return Realisations.joined([use.where(worth > _WHOLE) for use, worth in uses])


def step(
    seed: Seed,
    model: Model,
    name: str,
    position: Values,
    pace: Pace,
    rate: Array,
    mixtures: dict[str, Mixture],
) -> tuple[Values, Values, Pace]:
    """Return the density's sites, the position, and the pace after learning at this `rate`.

    `mixtures` holds any other densities that have moved since the model was given its values.
    """
    density = model.layout.densities[name]
    for_kind, for_size, for_slide, for_test = variates.uniform(
        stream(seed, "uniforms"), (4,), pace.alone.dtype
    )
    usual = for_kind > _RARELY
    informed = usual == (pace.with_uses <= pace.alone)
    imaginary = jnp.exp(jnp.where(informed, *pace)) * variates.log_uniform_between(
        for_size, 0.4, 2.5
    )
    here, sliding = _read(model, name, position, mixtures, informed), for_slide < _SLIDING
    uses, prior = compensation.uses_of(here.at, name), here.at.priors[name]
    counts = [
        informed * surrogate.rounded(stream(seed, "counts", number), worth)
        for number, worth in enumerate(here.worths)
    ]

    state = model.state_of(name, prior, jnp.int32(0))
    mixture = Mixture(state.log_weights, state.locations, state.variances)
    clusters, powers = surrogate.draw(stream(seed, "data"), uses, counts, imaginary, mixture)
    parts = uses[0].parts(density.num_groups)
    assert isinstance(parts, Parts)
    state, slide = proposal.propose(stream(seed, "sweep"), state, parts, clusters, prior, sliding)
    moved = model.at(density.site_values(state, prior))
    counted = [count != 0 for count in counts]
    new_position, log_ratio = when(
        informed,
        lambda _: compensation.compensate(model, moved, here.at, name, counted, slide),
        (position, jnp.zeros_like(imaginary)),
    )

    there = _read(moved, name, new_position, mixtures, informed)
    log_ratio += (there.terms - here.terms).sum()
    for i, (use, count, power) in enumerate(zip(uses, counts, powers, strict=True)):
        gain = there.log_chances[i] - here.log_chances[i] + _log_thinning(use.exact(), slide.factor)
        log_ratio -= (power * gain).sum(where=power != 0)
        rounding = surrogate.rounding_log_ratio(count, here.worths[i], there.worths[i])
        log_ratio += jnp.where(informed, rounding, 0)
    chance = jnp.where(log_ratio < jnp.inf, jnp.exp(jnp.minimum(log_ratio, 0)), 0)
    change = jnp.where(sliding, 0, rate * jnp.where(usual, 1, 4) * (_ACCEPTANCE - chance))
    pace = Pace(
        *(
            jnp.clip(x + change * flag, *_LOG_IMAGINARY)
            for x, flag in zip(pace, (informed, ~informed), strict=True)
        )
    )
    own = [{site: x.own[site] for site in density.own.values()} for x in (moved, model)]
    return *either(for_test < chance, (own[0], new_position), (own[1], position)), pace


def _log_thinning(exact: Array, factor: Array) -> Array:
    """Return the log of what a stretch divides each use's likelihood under its kernel by."""
    return jnp.where(exact, jnp.log(factor), 0)
