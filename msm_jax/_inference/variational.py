"""`fit(method="svi")`: maximise the evidence lower bound with Optax."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msm_jax._data.packing import padding
from msm_jax._data.packing.rows import Rows
from msm_jax._inference import chains, coupling, meanfield
from msm_jax._inference.chains import Chain
from msm_jax._inference.coupling import Family
from msm_jax._inference.meanfield import Preconditioner
from msm_jax._model import coordinates, priors
from msm_jax._model.mixture import Mixture
from msm_jax._numerics.programs import Program
from msm_jax._numerics.pytrees import stack, take
from msm_jax._numerics.variates import stream
from msm_jax._posterior.record import Draws
from msm_jax.gibbs._birth_death.runs import birth_death
from msm_jax.gibbs._observations import ABSENT, Exact
from msm_jax.gibbs._parts import Parts

NUM_STEPS = 600
_STRETCH = 100
_SUBSAMPLE = 4096
_NUM_PROPOSALS = 20_000
_DRAW_BLOCK = 500


def _optimiser() -> Any:
    """Make the optimiser. Optax is imported here, since most fits would only wait for it."""
    import optax

    return optax.adam(optax.cosine_decay_schedule(0.2, NUM_STEPS, 0.02), b2=0.99)


def run(chain: Chain[Parts], stores: list[Draws], report: Callable[[int], None]) -> None:
    """Run the optimiser for each seed of a batch, and fill `stores` as `chains.run` does."""
    starting, training, drawing = _phases(chain)
    preconditioner, current = _start(starting, _subsampled(starting))
    for first in range(0, NUM_STEPS, _STRETCH):
        family = coupling.around(_scores(chain, current, preconditioner), preconditioner)
        current = _train(training, current, family, first)
        jax.block_until_ready(current)
        report(_STRETCH)
    if not np.isfinite(current[0]).all():
        raise FloatingPointError("method='svi' diverged on these data. Use method='gibbs'.")
    count = stores[0].locations.shape[1]
    for first in range(0, count, _DRAW_BLOCK):
        block = _draw(drawing, current, family, first)
        chains.store(chain, block, stores, first, min(_DRAW_BLOCK, count - first))


def footprint(chain: Chain) -> int:
    """Bound the bytes that `run` needs on its device."""
    (preconditioner, current), starting = _start.outline(chain, _subsampled(chain))
    scores, scoring = _scores.outline(chain, current, preconditioner)
    arguments = chain, current, coupling.outline(scores, preconditioner), 0
    return max(starting, scoring, *(x.outline(*arguments)[1] for x in (_train, _draw)))


def _phases(chain: Chain) -> list[Chain]:
    """Return the start, the training and the draws their own seeds."""
    seeds = np.apply_along_axis(
        lambda seed: np.random.SeedSequence(seed.tolist()).generate_state(6), -1, chain.seed
    )
    return [
        chain._replace(seed=jax.device_put(x, chain.seed.device)) for x in np.split(seeds, 3, -1)
    ]


def _subsampled(chain: Chain) -> Chain:
    if chain.seed.ndim < 3:
        return chain._replace(parts=_subsample(chain.parts))
    parts = jax.device_get(chain.parts)
    return chain._replace(parts=stack([_subsample(take(i, parts)) for i in range(len(chain.seed))]))


def _subsample(parts: Parts) -> Parts:
    """Keep evenly spaced order statistics, for a start whose cost does not grow with n."""
    if not isinstance(parts.observations, Exact) or parts.observations.capacity <= _SUBSAMPLE:
        return parts
    points = parts.observations.points
    values = np.asarray(points.value)[np.asarray(points.group) != ABSENT]
    size = min(len(values), _SUBSAMPLE)
    chosen = values[((np.arange(size) + 0.5) * len(values) / size).astype(int)]
    rows = Rows(chosen, chosen, np.zeros(size, int), np.ones(size, int))
    layout = padding.layout_of(rows, 1)
    return replace(parts, observations=padding.observations_of(rows, layout, parts.dtype))


def _batched(function: Callable) -> Program:
    """Compile a function of one chain for any batch. A last argument `first` is shared."""

    @wraps(function)
    def mapped(*args: Any) -> Any:
        if isinstance(args[-1], Array):
            return chains.for_each(partial(function, first=args[-1]), *args[:-1])
        return chains.for_each(function, *args)

    return Program(mapped, kept=2)


@_batched
def _start(chain: Chain[Parts], subsampled: Chain) -> tuple[Preconditioner, Any]:
    """Return the frame, and the optimiser's first parameters and state."""
    (seed, parts, prior), subsample = chain, subsampled.parts
    state, _ = meanfield.warm_state(stream(seed, "sweeps"), subsample, prior)
    fixed = priors.with_values(prior, state.hyperparameters)
    # Birth-death moves on all the data add the detail that the subsample is too small to show.
    mixture = Mixture(state.log_weights, state.locations, state.variances)
    mixture = birth_death(
        stream(seed, "birth-death"), parts, fixed, mixture, _NUM_PROPOSALS, jnp.array(True)
    )
    size = parts.observations.coarse().counts.sum().astype(parts.dtype)
    counts = jnp.exp(mixture.log_weights) * size
    state = state._replace(locations=mixture.locations, variances=mixture.variances)
    preconditioner = meanfield.preconditioner_at(prior, state, jnp.round(counts).astype(jnp.int32))
    parameters = jnp.zeros((2, preconditioner.size), parts.dtype)
    return preconditioner, (parameters, _optimiser().init(parameters))


@_batched
def _scores(chain: Chain[Parts], current: Any, preconditioner: Preconditioner) -> Array:
    return coupling.scores(current[0][0], preconditioner, chain.parts, chain.prior)


@_batched
def _train(chain: Chain[Parts], current: Any, family: Family, first: Array) -> Any:
    seed, parts, prior = chain

    def loss(parameters: Array, step: Array) -> Array:
        position, entropy = coupling.draw(stream(seed, "position", step), step, parameters, family)
        free, values, log_jacobian = meanfield.place(family.preconditioner, prior, position)
        fixed = priors.with_values(prior, values)
        log_joint = coordinates.log_prior(fixed, free) + log_jacobian
        log_joint += sum(
            law.log_prob(values[name]) for name, law in priors.hyperpriors(prior).items()
        )
        log_weights, *kernels = coordinates.to_mixture(fixed, free)
        kernel_table = parts.kernels.kernel_table(*kernels)
        log_joint += parts.observations.log_likelihood_estimate(
            stream(seed, "minibatch", step), log_weights[0], kernel_table
        )
        return -log_joint - entropy

    def update(step: Array, current: Any) -> Any:
        parameters, state = current
        # In the frame's units a gradient is of order 1; a rare wild draw must not swamp Adam.
        gradient = jnp.clip(jnp.nan_to_num(jax.grad(loss)(parameters, step)), -100, 100)
        change, state = _optimiser().update(gradient, state)
        return jax.tree.map(jnp.add, parameters, change), state

    return lax.fori_loop(first, first + _STRETCH, update, current)


@_batched
def _draw(chain: Chain[Parts], current: Any, family: Family, first: Array) -> Draws:
    (seed, parts, prior), parameters = chain, current[0]

    def one(position: Array) -> Draws:
        free, values, _ = meanfield.place(family.preconditioner, prior, position)
        return Draws(*coordinates.to_mixture(priors.with_values(prior, values), free), values)

    turns = first + jnp.arange(_DRAW_BLOCK)
    positions = jax.vmap(lambda turn: coupling.draw(seed, turn, parameters, family)[0])(turns)
    return jax.vmap(one)(coupling.straightened(positions, parameters, family, parts, prior))
