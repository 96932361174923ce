"""`fit(method="svi")`: maximise the evidence lower bound with Optax."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msm_jax._data import packing
from msm_jax._data.rows import Rows
from msm_jax._inference import coupling, meanfield
from msm_jax._inference.coupling import Family
from msm_jax._inference.meanfield import Frame
from msm_jax._model import coordinates, priors
from msm_jax._model.mixture import Mixture
from msm_jax._model.priors import Prior
from msm_jax._numerics import variates
from msm_jax._numerics.programs import Program
from msm_jax._posterior.record import Draws
from msm_jax.gibbs._observations import ABSENT, Exact
from msm_jax.gibbs._parts import Parts
from msm_jax.gibbs._trades.runs import trade

NUM_STEPS = 600
_STRETCH = 100
_SUBSAMPLE = 4096
_NUM_TRADES = 20_000
_DRAW_BLOCK = 500


def _optimiser() -> Any:
    """Optax is imported here, since most fits would only wait for it."""
    import optax

    return optax.adam(optax.cosine_decay_schedule(0.2, NUM_STEPS, 0.02), b2=0.99)


def fit(
    seed: np.ndarray, parts: Parts, prior: Prior, count: int, report: Callable[[int], None]
) -> Draws:
    """`count` independent draws from one run of the optimiser."""
    seeds = np.random.SeedSequence(seed.tolist()).generate_state(6).reshape(3, 2)
    subsample, parts = _subsample(parts), jax.device_put(parts)
    frame = _start(seeds[0], subsample, parts, prior)
    parameters = np.zeros((2, frame.size), parts.dtype)
    current = parameters, _optimiser().init(parameters)
    for first in range(0, NUM_STEPS, _STRETCH):
        family = coupling.around(current[0][0], frame, parts, prior)
        current = jax.block_until_ready(_train(seeds[1], current, first, family, parts, prior))
        report(_STRETCH)
    if not np.isfinite(current[0]).all():
        raise FloatingPointError("method='svi' diverged on these data. Use method='gibbs'.")
    firsts = range(0, count, _DRAW_BLOCK)
    blocks = [_draw(seeds[2], first, current[0], family, parts, prior) for first in firsts]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *blocks)


def _subsample(parts: Parts) -> Parts:
    """Evenly spaced order statistics, for a start whose cost does not grow with n."""
    if not isinstance(parts.observations, Exact):
        return parts
    points = parts.observations.points
    values = np.asarray(points.value)[np.asarray(points.group) != ABSENT]
    if len(values) <= _SUBSAMPLE:
        return parts
    chosen = values[((np.arange(_SUBSAMPLE) + 0.5) * len(values) / _SUBSAMPLE).astype(int)]
    rows = Rows(chosen, chosen, np.zeros(_SUBSAMPLE, int), np.ones(_SUBSAMPLE, int))
    fewer = packing.pack(rows, None, packing.layout_of([rows], 1), parts.dtype)
    return replace(parts, observations=fewer.observations)


@Program
def _start(seed: Array, subsample: Parts, parts: Parts, prior: Prior) -> Frame:
    seeds = variates.split(seed, 2)
    state, _ = meanfield.warm_state(seeds[0], subsample, prior)
    fixed = priors.with_values(prior, state.hyperparameters)
    # Trades on the bins of all the data add the detail that the subsample is too small to show.
    mixture = Mixture(state.log_weights, state.locations, state.variances)
    mixture = trade(seeds[1], parts, fixed, mixture, _NUM_TRADES, jnp.array(True))
    size = parts.observations.coarse().counts.sum().astype(parts.dtype)
    counts = jnp.exp(mixture.log_weights) * size
    state = state._replace(locations=mixture.locations, variances=mixture.variances)
    return meanfield.frame_around(prior, state, jnp.round(counts).astype(jnp.int32))


@Program
def _train(
    seed: Array, current: Any, first: Array, family: Family, parts: Parts, prior: Prior
) -> Any:
    def loss(parameters: Array, step: Array) -> Array:
        seeds = variates.split(seed, 2, step)
        position, entropy = coupling.draw(seeds[0], step, parameters, family)
        free, values, log_jacobian = meanfield.place(family.frame, prior, position)
        fixed = priors.with_values(prior, values)
        log_joint = coordinates.log_prior(fixed, free) + log_jacobian
        log_joint += sum(
            law.log_prob(values[name]) for name, law in priors.hyperpriors(prior).items()
        )
        log_weights, *kernels = coordinates.to_mixture(fixed, free)
        bank = parts.kernels.bank(*kernels)
        log_joint += parts.observations.log_likelihood_estimate(seeds[1], log_weights[0], bank)
        return -log_joint - entropy

    def update(step: Array, current: Any) -> Any:
        parameters, state = current
        # In the frame's units a gradient is of order 1; a rare wild draw must not swamp Adam.
        gradient = jnp.clip(jnp.nan_to_num(jax.grad(loss)(parameters, step)), -100, 100)
        change, state = _optimiser().update(gradient, state)
        return jax.tree.map(jnp.add, parameters, change), state

    return lax.fori_loop(first, first + _STRETCH, update, current)


@Program
def _draw(
    seed: Array, first: Array, parameters: Array, family: Family, parts: Parts, prior: Prior
) -> Draws:
    def one(position: Array) -> Draws:
        free, values, _ = meanfield.place(family.frame, prior, position)
        return Draws(*coordinates.to_mixture(priors.with_values(prior, values), free), values)

    turns = first + jnp.arange(_DRAW_BLOCK)
    positions = jax.vmap(lambda turn: coupling.draw(seed, turn, parameters, family)[0])(turns)
    return jax.vmap(one)(coupling.straightened(positions, parameters, family, parts, prior))
