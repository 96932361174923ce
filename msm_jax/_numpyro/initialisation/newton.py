"""Find where the user's sites should start, and the units in which to move them.

Newton's method, which knows no units, fits the model with each density replaced by a fixed law of
the size that its prior expects. The standardised values then suit that prior.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from numpyro.distributions import biject_to, constraints

from msm_jax._model.priors import centre_and_spread
from msm_jax._numerics import variates
from msm_jax._numerics.pytrees import either
from msm_jax._numerics.variates import Seed, stream
from msm_jax._numpyro.tracing import reading
from msm_jax._numpyro.tracing.model import Evaluation, Model, ModelLayout, NonCentring, Values
from msm_jax._numpyro.tracing.reading import Latent
from msm_jax._numpyro.tracing.structure import Site
from msm_jax._numpyro.tracing.wrappers import Source

_STAND_IN = np.array([[0.9, 0.08, 0.015, 0.005], [0.9, 3.0, 9.0, 27.0]])[..., None]
"""Weights and sds of a mixture whose tails keep outliers from setting the scale."""

_LOCATING, _ITERATIONS, _AVERAGED = 8, 56, 12
_LENGTHS = np.array([0, 8, 4, 2, 1, 0.5, 0.25, *0.1 ** np.arange(1, 10)])
_PRIOR_DRAWS = 15


class Curvature(NamedTuple):
    """Second derivatives of the potential, in the coordinates of the position."""

    dense: Array
    """(p, p) among the small sites."""
    diagonal: Values
    """For the other sites."""


def guess(function: Callable[[], None], key: Array, own: Values) -> Values:
    """Return a random position near the middle of each site's prior."""

    def choose(site: Site, source: Source | None) -> Latent:
        shape = reading.position_shape(site, source)
        jitter = jax.random.uniform(numpyro.prng_key(), shape, minval=-1, maxval=1)
        if source is not None:
            return Latent(source.law.loc + source.law.scale * jitter / 10)
        middle, spread = _middle_and_spread(numpyro.prng_key(), site)
        return Latent(middle + jnp.minimum(spread, 1) * jitter)

    entries = reading.run(function, key, own, choose)[2]
    return Evaluation(entries, {}, {}).position


def _middle_and_spread(key: Array, site: Site) -> tuple[Array, Array]:
    """Locate a site's unconstrained prior. An improper or very vague one gives 0 and 1."""
    fn, shape = site["fn"], (_PRIOR_DRAWS, *site["kwargs"]["sample_shape"])
    try:
        draws = jnp.sort(biject_to(fn.support).inv(fn.sample(key, shape)), axis=0)
    except NotImplementedError:
        return jnp.zeros(()), jnp.ones(())
    middle, spread = draws[_PRIOR_DRAWS // 2], (draws[-4] - draws[3]) / 2
    if getattr(fn.support, "base_constraint", fn.support) is constraints.real:
        usable = jnp.isfinite(middle + spread)
        with suppress(NotImplementedError, ValueError):
            middle = jnp.where(jnp.isfinite(fn.mean), fn.mean, middle)
    else:
        usable = (spread < 5) & (jnp.abs(middle) < 60)
    return jnp.where(usable, middle, 0), jnp.where(usable, spread, 1)


def whitening(dense: Array, free: Array) -> Array:
    """Return a symmetric root of |dense|^-1 among the free coordinates, and 0 elsewhere."""
    size = jnp.abs(jnp.diag(dense))
    unit = jnp.where(free, lax.rsqrt(jnp.where(size > 0, size, 1)), 0)
    scaled = unit[:, None] * dense * unit
    scaled = jnp.where(jnp.eye(len(unit), dtype=bool) & (~free | (size == 0)), 1, scaled)
    values, vectors = jnp.linalg.eigh(scaled)
    roots = vectors * lax.rsqrt(jnp.maximum(jnp.abs(values), 1e-6))
    return unit[:, None] * jnp.matmul(roots, vectors.T, precision="highest")


def units_of(curvature: Curvature) -> Values:
    return jax.tree.map(lambda x: lax.rsqrt(jnp.where(x > 0, x, 1)), curvature.diagonal)


def _potential(model: Model, position: Values, shares: Values) -> Callable:
    """Make a function from a displacement to the potential and the new position.

    Each latent draw also follows its `shares` of any change in its law's loc.
    """
    at, noncentring = model.read(position), {}
    for name, share in shares.items():
        realised, zeros = at.realisations[name], jnp.zeros_like(share)
        noncentring[name] = NonCentring(zeros, share, realised.loc, zeros, realised.scale)

    def potential(step: Values) -> tuple[Array, Values]:
        moved = model.read(jax.tree.map(jnp.add, position, step), noncentring)
        total = moved.terms().sum()
        weights, sds = jnp.asarray(_STAND_IN, total.dtype)
        for name in model.layout.interwoven:
            centre, spread = centre_and_spread(at.priors[name])
            kernels = centre, (spread * sds) ** 2, jnp.log(weights)
            total += moved.realisations[name].flat().log_likelihood(*kernels).sum()
        return jnp.where(jnp.isfinite(total), -total, jnp.inf), moved.position

    return potential


def potential_at(model: Model, position: Values) -> Array:
    return _potential(model, position, {})(jax.tree.map(jnp.zeros_like, position))[0]


def _derivatives(
    seed: Seed, model: Model, potential: Callable, zeros: Values
) -> tuple[Values, Curvature]:
    """Return the gradient and the curvature. A large site's is from two random probes."""
    small = model.layout.small
    flat, unravel = ravel_pytree({name: zeros[name] for name in small})
    large, size = [name for name in zeros if name not in small], len(flat)
    count = size + 2 * len(large)
    probes = jax.vmap(unravel)(jnp.eye(count, size))
    for number, name in enumerate(large):
        signs = jnp.sign(
            variates.uniform(seed, (2, *zeros[name].shape), zeros[name].dtype, number) - 0.5
        )
        before = size + 2 * number
        probes[name] = jnp.pad(signs, [(before, count - before - 2), *[(0, 0)] * zeros[name].ndim])
    slope = jax.grad(lambda step: potential(step)[0])
    gradient, columns = jax.vmap(lambda x: jax.jvp(slope, (zeros,), (x,)), out_axes=(None, 0))(
        probes
    )
    gradient, columns = jax.tree.map(
        lambda x: jnp.nan_to_num(x, posinf=0, neginf=0), (gradient, columns)
    )
    dense = jax.vmap(lambda x: ravel_pytree({name: x[name] for name in small})[0])(columns)[:size]
    diagonal = {
        name: jnp.abs(columns[name][size + 2 * number :][:2]).mean(0)
        for number, name in enumerate(large)
    }
    return gradient, Curvature(dense.reshape(size, size), diagonal)


def _prior_precisions(model: Model, at: Evaluation) -> Values:
    """Return the precisions of the latent draws under the stand-in laws, by site."""
    return {
        site: model.layout.of_site(
            site, at.realisations[name].scale * centre_and_spread(at.priors[name])[1]
        )
        ** -2
        for site, name in model.layout.drawn.items()
    }


def _at_least_the_prior(model: Model, at: Evaluation, curvature: Curvature) -> Curvature:
    """Floor the curvature, which can vanish in the tails, where a step would fly off."""
    floors = _prior_precisions(model, at)
    raised = {site: jnp.maximum(curvature.diagonal[site], x) for site, x in floors.items()}
    return curvature._replace(diagonal=curvature.diagonal | raised)


def prior_shares(model: Model, at: Evaluation, diagonal: Values) -> Values:
    """Return, by density, the share of each latent draw's precision that is its prior's."""
    layout = model.layout
    shares: Values = {}
    for site, precisions in _prior_precisions(model, at).items():
        name = layout.drawn[site]
        realised, part = at.realisations[name], layout.densities[name].parts[site]
        share = precisions / jnp.maximum(diagonal[site], precisions)
        share = share.reshape(-1, *layout.densities[name].space.event).T
        known = shares.get(name, jnp.zeros_like(realised.loc))
        shares[name] = known.at[..., part].set(jnp.where(realised.present[part], share, 0))
    return shares


def fit_stand_ins(
    seed: Seed, model: Model, position: Values, frozen: dict[str, Array]
) -> tuple[Values, Curvature]:
    """Return a rough draw from the model with the stand-in laws, and the curvature near it.

    A joint mode would shrink the scale of any random effects to nothing. So each step adds the
    noise that the curvature suggests, and bounded sites such as scales take turns with the rest.
    The first steps move the small unbounded sites alone, so that they take up the data's level.
    """
    layout, zeros = model.layout, jax.tree.map(jnp.zeros_like, position)
    movable = {name: jnp.full(x.shape, ~frozen[name]) for name, x in zeros.items()}

    def shares_at(position: Values, diagonal: Values) -> Values:
        stiff = {name: jnp.where(frozen[name], jnp.inf, x) for name, x in diagonal.items()}
        return prior_shares(model, model.read(position), stiff)

    def iterate(turn: Array, current: tuple[Values, Values, Curvature]) -> tuple:
        position, shares, average = current
        locating = turn < _LOCATING
        potential = _potential(model, position, shares)
        gradient, curvature = _derivatives(stream(seed, "probes", turn), model, potential, zeros)
        curvature = _at_least_the_prior(model, model.read(position), curvature)
        free = {name: x & _is_due(layout, name, turn) for name, x in movable.items()}
        step, noise = _newton_step(stream(seed, "noise", turn), layout, gradient, curvature, free)
        guesses = _blind_steps(stream(seed, "guesses", turn), position, movable)
        position = _search(potential, position, step, jnp.where(locating, 0, noise), guesses)
        count = jnp.maximum(turn - (_ITERATIONS - _AVERAGED), 1).astype(step.dtype)
        average = jax.tree.map(lambda a, b: a * (1 - 1 / count) + b / count, average, curvature)
        return position, either(locating, shares, shares_at(position, curvature.diagonal)), average

    size = len(_small(layout, zeros))
    diagonal = {name: x for name, x in zeros.items() if name not in layout.small}
    start = position, shares_at(position, diagonal), Curvature(jnp.zeros((size, size)), diagonal)
    position, _, curvature = lax.fori_loop(0, _ITERATIONS, iterate, start)
    return position, curvature


def _is_due(layout: ModelLayout, name: str, turn: Array) -> Array:
    small = name in layout.small
    bounded = small and layout.kinds[name].support == "bounded"
    return jnp.where(turn < _LOCATING, small and not bounded, turn % 2 == bounded)


def _newton_step(
    seed: Seed, layout: ModelLayout, gradient: Values, curvature: Curvature, free: Values
) -> tuple[Array, Array]:
    """Return a flat step in the free coordinates, and noise as the curvature suggests."""
    root = whitening(curvature.dense, _small(layout, free).astype(bool))
    units = {name: jnp.where(free[name], x, 0) for name, x in units_of(curvature).items()}
    flat, unravel = ravel_pytree(gradient)
    unravel_small = ravel_pytree({name: gradient[name] for name in layout.small})[1]

    def times(matrix: Array, vector: Values) -> Values:
        dense = unravel_small((matrix * _small(layout, vector)).sum(1))
        return dense | {name: unit * vector[name] for name, unit in units.items()}

    white = unravel(variates.normal(seed, flat.shape, flat.dtype))
    step, noise = times(root, times(root.T, gradient)), times(root, white)
    return -ravel_pytree(step)[0], ravel_pytree(noise)[0]


def _blind_steps(seed: Seed, position: Values, movable: Values) -> Array:
    """Return steps to near here, or to near 0. They serve where no density is finite."""
    flat, _ = ravel_pytree(position)
    u = variates.uniform(seed, (len(_LENGTHS), len(flat) + 1), flat.dtype)
    steps = 4 * u[:, 1:] - 2 - jnp.where(u[:, :1] < 0.3, flat, 0)
    return jnp.where(ravel_pytree(movable)[0] & (_LENGTHS[:, None] > 0), steps, 0)


def _search(
    potential: Callable, position: Values, step: Array, noise: Array, guesses: Array
) -> Values:
    """Take the best multiple of the step, then as much noise as the potential bears."""
    unravel, lengths = ravel_pytree(position)[1], jnp.asarray(_LENGTHS, step.dtype)

    # Phase 0 only finds the potential here. One loop spares two more copies of the model.
    def look(phase: Array, found: tuple[Array, Array, Values]) -> tuple[Array, Array, Values]:
        best, value, _ = found
        steps = jnp.where(jnp.isfinite(value), lengths[:, None] * step, guesses)
        noisy = best + jnp.minimum(lengths, 1)[:, None] * noise
        options = jnp.where(phase == 0, 0, jnp.where(phase == 1, steps, noisy))
        values, positions = jax.vmap(lambda x: potential(unravel(x)))(options)
        bearable = jnp.where(values < value + 10 + len(step), lengths, -1)
        chosen = jnp.where(phase == 2, jnp.argmax(bearable), jnp.argmin(values))
        return options[chosen], values[chosen], jax.tree.map(lambda x: x[chosen], positions)

    return lax.fori_loop(0, 3, look, (step, jnp.zeros((), step.dtype), position))[2]


def _small(layout: ModelLayout, values: Values) -> Array:
    return ravel_pytree({name: values[name] for name in layout.small})[0]
