"""The Metropolis-Hastings steps of an indirect density."""

import math
from typing import Any, NamedTuple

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

_ACCEPTANCE, _RARELY, _WHOLE = 0.3, 0.1, 0.999
_LOG_IMAGINARY = math.log(0.1), math.log(1e6)

_SWEEPS, _SWEEPS_BETWEEN_LATENTS = 8, 2
"""In one call of `steps`."""

_SWEEPS_PER_TEST = 4
"""Where the surrogate is the same at every test. Otherwise it is drawn anew for each sweep."""


class Pace(NamedTuple):
    """What the warm-up learns. The surrogate with fewer imaginary draws is the usual one."""

    with_uses: Array
    """The log of how many imaginary draws go with the model's uses."""
    alone: Array
    """The same, for a surrogate of nothing else."""
    sliding: Array
    """How often a proposal that shifts or stretches the density passes."""

    @classmethod
    def first(cls) -> "Pace":
        return cls(*jnp.array([0, math.log(100), 0.5], float))

    def learned(self, informed: Array, slid: Array, chance: Array, rate: Array) -> "Pace":
        change = jnp.where(slid, 0, rate * (_ACCEPTANCE - chance))
        sizes = self.with_uses + change * informed, self.alone + change * ~informed
        sliding = self.sliding + slid * jnp.minimum(rate, 0.5) / 2 * (chance - self.sliding)
        return Pace(
            jnp.clip(sizes[0], *_LOG_IMAGINARY), jnp.clip(sizes[1], *_LOG_IMAGINARY), sliding
        )


class _Reading(NamedTuple):
    own: Values
    at: Evaluation
    terms: Array
    """The log joint, less the density's prior and its direct draws' `log_chances`."""
    log_chances: list[Array]
    """For each of the other uses."""
    worths: list[Array]
    """For the direct draws, and then for each of the other uses."""


def _read(model: Model, name: str, position: Values, mixtures: dict[str, Mixture]) -> _Reading:
    layout = model.layout

    def log_joint(nudges: Array) -> tuple[Array, Evaluation]:
        at = model.read(position, nudges={name: nudges})
        return at.terms().sum(), at

    slopes, at = jax.grad(log_joint, has_aux=True)(jnp.zeros(layout.densities[name].heard))
    mixtures, uses = at.indirect.mixtures | mixtures, at.indirect.uses[name]
    others = [x for x in layout.densities if x != name and x not in layout.tied]
    terms = [at.terms(), -at.realisations[name].log_unit()]
    terms += [at.realisations[x].marginal_log_likelihood(mixtures[x]) for x in others]
    worths, start = [at.realisations[name].present.astype(slopes.dtype)], 0
    for use in uses:
        slope = slopes[start : (start := start + len(use.log_chances))]
        # A steeper slope in a span's chance comes from a summary, and soon changes its sign.
        of_span = jnp.where(jnp.abs(slope) * _WHOLE < 1, jnp.clip(slope, -1, 1), 0)
        worth = jnp.where(use.realised.exact(), jnp.clip(slope, 0, 1), of_span)
        worths.append(jnp.where(jnp.isfinite(use.log_chances + slope), worth, 0))
    own = {site: model.own[site] for site in layout.densities[name].own.values()}
    return _Reading(own, at, jnp.concatenate(terms), [x.log_chances for x in uses], worths)


def observations(model: Model, name: str, position: Values) -> Realisations:
    """Return the direct draws, and the other uses that are worth a whole observation here."""
    here = _read(model, name, position, {})
    uses = zip(compensation.uses_of(here.at, name), here.worths, strict=True)
    return Realisations.joined([use.where(worth > _WHOLE) for use, worth in uses])


def steps(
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
    total = _SWEEPS_BETWEEN_LATENTS if name in model.layout.with_latents else _SWEEPS
    steady = (pace.with_uses <= 0) & (model.layout.densities[name].heard == 0)
    sweeps = jnp.where(steady, min(_SWEEPS_PER_TEST, total), 1)

    def turn(number: Array, now: tuple[_Reading, Pace]) -> tuple[_Reading, Pace]:
        return _step(stream(seed, "step", number), model, name, *now, rate, mixtures, sweeps)

    end, pace = lax.fori_loop(
        0, total // sweeps, turn, (_read(model, name, position, mixtures), pace)
    )
    return end.own, end.at.position, pace


def _step(
    seed: Seed,
    model: Model,
    name: str,
    here: _Reading,
    pace: Pace,
    rate: Array,
    mixtures: dict[str, Mixture],
    sweeps: Array,
) -> tuple[_Reading, Pace]:
    model, prior = model.at(here.own), here.at.priors[name]
    for_kind, for_size, for_slide, for_test = variates.uniform(
        stream(seed, "uniforms"), (4,), pace.alone.dtype
    )
    usual, sliding = for_kind > _RARELY, for_slide < _RARELY + pace.sliding
    informed = usual == (pace.with_uses <= pace.alone)
    imaginary = jnp.exp(jnp.where(informed, pace.with_uses, pace.alone))
    imaginary *= variates.log_uniform_between(for_size, 0.4, 2.5)
    counts = [
        informed * surrogate.rounded(stream(seed, "counts", number), worth)
        for number, worth in enumerate(here.worths)
    ]

    state, uses = model.state_of(name, prior, jnp.int32(0)), compensation.uses_of(here.at, name)
    mixture = Mixture(state.log_weights, state.locations, state.variances)
    data, powers = surrogate.draw(stream(seed, "data"), uses, counts, imaginary, mixture)
    state, slide = proposal.propose(stream(seed, "sweeps"), state, data, prior, sweeps, sliding)
    moved = model.at(model.layout.densities[name].site_values(state, prior))
    counted = [count != 0 for count in counts]
    position, log_ratio = when(
        informed,
        lambda _: compensation.compensate(model, moved, here.at, name, counted, slide),
        (here.at.position, jnp.zeros_like(imaginary)),
    )

    there = _read(moved, name, position, mixtures)
    log_ratio += (there.terms - here.terms).sum()
    # As observations, the direct draws have the same likelihood in the surrogate as in the model.
    log_ratio = when(
        ~informed, lambda x: x + (_direct(there, name) - _direct(here, name)).sum(), log_ratio
    )
    gains: list[Any] = [0, *map(jnp.subtract, there.log_chances, here.log_chances)]
    for use, power, gain in zip(uses, powers, gains, strict=True):
        log_ratio -= (power * (gain + _log_thinning(use.exact(), slide.factor))).sum(
            where=power != 0
        )
    roundings = map(surrogate.rounding_log_ratio, counts, here.worths, there.worths)
    log_ratio += jnp.where(informed, sum(roundings), 0)
    chance = jnp.where(log_ratio < jnp.inf, jnp.exp(jnp.minimum(log_ratio, 0)), 0)
    slid = (slide.shift != 0) | (slide.factor != 1)
    pace = pace.learned(informed, slid, chance, rate * jnp.where(usual, 1, 4))
    return either(for_test < chance, there, here), pace


def _direct(reading: _Reading, name: str) -> Array:
    """Return the log chances of the direct draws."""
    assert reading.at.indirect is not None
    drawn = reading.at.realisations[name]
    return drawn.marginal_log_likelihood(reading.at.indirect.mixtures[name]) + drawn.log_unit()


def _log_thinning(exact: Array, factor: Array) -> Array:
    """Return the log of what a stretch divides each use's likelihood under its kernel by."""
    return jnp.where(exact, jnp.log(factor), 0)
