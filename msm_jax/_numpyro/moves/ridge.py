"""Moves along the ridges where a density trades its location or spread with the user's sites.

Shifting a density one way and an intercept the other leaves the likelihood as it was, and so does
stretching it while a scale shrinks. Nobody says which sites those are: the direction is the one
that, by least squares, best undoes what the shift or stretch does to the likelihood. The move is
exact whatever the direction, and long where the ridge is level. It is a Metropolis form of sampling
along a group of transformations, as in Liu and Wu's parameter expansion.

A density of d variables has a shift and a stretch along each axis. A `kind` of move is numbered
2 x axis + (`SHIFT` or `STRETCH`).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_factor, cho_solve

from msm_jax._model import priors
from msm_jax._numerics import variates
from msm_jax._numerics.pytrees import either
from msm_jax._numerics.variates import Seed, stream
from msm_jax._numpyro.tracing.allocation import Allocation
from msm_jax._numpyro.tracing.model import (
    Evaluation,
    Model,
    ModelLayout,
    NonCentring,
    Values,
    ordinary,
)
from msm_jax._numpyro.tracing.spaces import SampleSpace

SHIFT, STRETCH = 0, 1

_TRIES = 2
"""Steps along one direction. More sweeps gain more than more steps."""

_SLIGHT = 0.01
"""A share of the change in the likelihood that counts as none."""

_ACCEPTANCE, _LEVEL_ACCEPTANCE = 0.3, (0.04, 0.2)
_LEAST_LOG_STEP = -9.0
_LONGEST_STEPS = (0.8, 0.4)


class Ridges(NamedTuple):
    """What is known of one density's ridges. Arrays lead with an axis over the kinds."""

    support: Values
    """Which coordinates move: those of a small site one by one, and of a large one together."""
    level: Array
    """Whether the likelihood is constant along it."""
    log_step: Array
    acceptance: Array
    """The share of the steps that succeeded, in the warm-up."""
    sharpness: Array
    """A scalar: the log of the values' sd over their kernels' sds, in the warm-up."""
    gauge: Values
    """On a level stretch, the log of the stretch as a linear function of one coordinate of the
    position. NUTS leaves that coordinate alone, so it can use the stretch to size its steps.
    Its arrays lead with the density's event shape."""


class Acceptance(NamedTuple):
    """Shares of a round's steps, or 1 if there is no ridge to try."""

    bearable: Array
    """That the user's terms alone would have accepted."""
    accepted: Array


def _basis(layout: ModelLayout) -> Values:
    movable = (name for name in layout.shapes if layout.kinds[name].support != "joint")
    return {
        name: jnp.zeros(layout.shapes[name] if name in layout.small else ()) for name in movable
    }


def _is_multiplied(layout: ModelLayout, name: str, kind: Array | int) -> Array | bool:
    return (kind % 2 == STRETCH) & (layout.kinds[name].support == "bounded")


def map_of(space: SampleSpace, kind: Array | int, distance: Array) -> tuple[Array, Array]:
    """Return the shift and the factor that the density undergoes; (*event, 1) each."""
    along = jnp.where(jnp.arange(2 * space.dim) == kind, distance, 0).reshape(*space.event, 1, 2)
    return along[..., SHIFT], jnp.exp(along[..., STRETCH])


def read_along(
    model: Model, at: Evaluation, density: str, kind: Array | int, change: Values, distance: Array
) -> tuple[Evaluation, Array]:
    """Return the model after a move, in which latent draws follow, and the log Jacobian."""
    layout, values, log_jacobian = model.layout, ordinary(model.layout, at), jnp.zeros(())
    for name, step in change.items():
        multiplied = _is_multiplied(layout, name, kind)
        log_factor = jnp.broadcast_to(jnp.where(multiplied, step, 0), values[name].shape)
        values[name] = values[name] * jnp.exp(log_factor) + jnp.where(multiplied, 0, step)
        log_jacobian += log_factor.sum()
    shift, factor = map_of(layout.densities[density].space, kind, distance)
    noncentring = {}
    for name in layout.with_latents:
        realised = at.realisations[name]
        points = shift + factor * realised.points() if name == density else realised.points()
        noncentring[name] = NonCentring.standard(
            realised, points, layout.members(name) & realised.present
        )
    return model.read(at.position, noncentring, values), log_jacobian


def _direction(
    model: Model, at: Evaluation, density: str, kind: Array | int, support: Values
) -> tuple[Values, Values, Array]:
    """Return the sites' change for a unit distance; each coordinate's share in it; and the
    share that remains."""
    layout, space = model.layout, model.layout.densities[density].space
    zeros, unravel = ravel_pytree(_basis(layout))

    def features(move: Array) -> Array:
        moved, _ = read_along(model, at, density, kind, unravel(move[:-1]), move[-1])
        parts = [
            entry.terms
            for name, entry in moved.entries.items()
            if entry.realised is None and name not in layout.small
        ]
        for name in layout.interwoven:
            shift, factor = map_of(space, kind, move[-1]) if name == density else (0, 1)
            realised = moved.realisations[name]
            seen = realised.present & ~layout.members(name)
            parts.append(jnp.where(seen, (realised.points() - shift) / factor, 0).ravel())
        return jnp.concatenate(parts)

    slopes = jnp.nan_to_num(jax.jacfwd(features)(jnp.append(zeros, 0)).T, posinf=0, neginf=0)
    lengths = jnp.linalg.norm(slopes, axis=1)
    slopes /= jnp.where(lengths > 0, lengths, 1)[:, None]
    free = ravel_pytree(support)[0] & (lengths[:-1] > 0)
    columns, target = jnp.where(free[:, None], slopes[:-1], 0), -slopes[-1]
    with jax.default_matmul_precision("highest"):
        factor = cho_factor(columns @ columns.T + 3e-6 * jnp.eye(len(columns)))

        def refine(_: int, shares: Array) -> Array:
            return shares + cho_solve(factor, columns @ (target - shares @ columns))

        # Covariates far from 0 make the system nearly singular in float32.
        shares = jax.lax.fori_loop(0, 4, refine, zeros)
        remainder = jnp.linalg.norm(target - shares @ columns)
    direction = jnp.where(free, shares * lengths[-1] / jnp.where(free, lengths[:-1], 1), 0)
    return unravel(direction), unravel(shares), jnp.where(lengths[-1] > 0, remainder, 1)


def can_move(layout: ModelLayout) -> bool:
    return any(layout.kinds[name].support != "joint" for name in layout.shapes)


def find(model: Model, at: Evaluation, density: str) -> tuple[Ridges, Values]:
    """Return the ridges through one point, and their directions."""
    layout, space = model.layout, model.layout.densities[density].space
    everything = jax.tree.map(lambda x: jnp.ones(x.shape, bool), _basis(layout))
    directions, shares, remainders = jax.lax.map(
        lambda kind: _direction(model, at, density, kind, everything), jnp.arange(2 * space.dim)
    )
    level, gauge = remainders < 2 * _SLIGHT, {}
    if small := [name for name in shares if name in layout.small]:

        def gauge_of(kind: Array) -> Values:
            sizes, unravel = ravel_pytree({name: jnp.abs(shares[name][kind]) for name in small})
            rates, _ = ravel_pytree({name: directions[name][kind] for name in small})
            held = (jnp.arange(len(sizes)) == jnp.argmax(sizes)) & level[kind] & (sizes > _SLIGHT)
            return unravel(jnp.where(held, 1 / rates, 0))

        by_axis = jax.vmap(gauge_of)(2 * jnp.arange(space.dim) + STRETCH)
        gauge = {name: x.reshape(space.event + x.shape[1:]) for name, x in by_axis.items()}
    support = jax.tree.map(lambda x: _where_useful(jnp.abs(x) > _SLIGHT, remainders), shares)
    log_steps = jnp.log(jnp.array(_LONGEST_STEPS * space.dim))
    return Ridges(
        support, level, log_steps, jnp.full(len(level), 0.2), jnp.zeros(()), gauge
    ), directions


def _where_useful(flags: Array, remainders: Array) -> Array:
    # A direction that undoes little is no ridge.
    return flags & (remainders < 0.9).reshape(-1, *[1] * (flags.ndim - 1))


def stretch_since(ridges: Ridges, reference: Values, position: Values) -> Array:
    """Return the log of the density's stretch along a level ridge; (*event, 1)."""
    total = jnp.zeros(1)
    for name, x in ridges.gauge.items():
        change = position[name] - reference[name]
        total += (x * change).sum(range(x.ndim - change.ndim, x.ndim))[..., None]
    return total


def move_along(
    seed: Seed,
    model: Model,
    density: str,
    kind: Array,
    ridges: Ridges,
    reference: Evaluation,
    position: Values,
    allocations: dict[str, Allocation],
) -> tuple[Values, Allocation, Acceptance]:
    """Make Metropolis steps along one ridge, and how they fared.

    The sticks and the empty nodes are integrated out, and the clusters take new nodes.
    """
    layout, at = model.layout, model.read(position)
    prior, groups = at.priors[density], layout.densities[density].num_groups
    space = layout.densities[density].space
    support = jax.tree.map(lambda x: x[kind], ridges.support)
    direction, *_ = _direction(
        model, _anchor(model, at, reference, support), density, kind, support
    )
    unit = unit_of(prior, kind) * jnp.exp(ridges.log_step[kind])

    def terms(at: Evaluation, allocation: Allocation) -> Array:
        parts = [at.terms(jacobians=False)]
        for name, own in (allocations | {density: allocation}).items():
            if not (drawn := layout.members(name)).all():
                parts.append(
                    jnp.where(drawn, 0, at.realisations[name].log_likelihood(*own.kernels()))
                )
        return jnp.concatenate(parts)

    def step(turn: Array, current: tuple[Values, Allocation, Acceptance]) -> tuple:
        position, allocation, progress = current
        at = model.read(position)
        u = variates.uniform(stream(seed, "uniforms", turn), (3,), unit.dtype)
        distance = jnp.sign(u[0] - 0.5) * unit * variates.log_uniform_between(u[1], 0.4, 2)
        change = jax.tree.map(lambda x: distance * x, direction)
        moved, log_ratio = read_along(model, at, density, kind, change, distance)
        counts = allocation.counts(at.realisations[density], groups)
        new, gain = carried(
            stream(seed, "nodes", turn), allocation, counts, prior, space, kind, distance
        )
        log_ratio += (terms(moved, new) - terms(at, allocation)).sum()
        finite = jnp.isfinite(ravel_pytree(moved.position)[0]).all() & (log_ratio < jnp.inf)
        log_ratio = jnp.where(finite, log_ratio, -jnp.inf)
        bearable = jnp.exp(jnp.minimum(log_ratio, 0))
        accept = jnp.log(u[2]) < log_ratio + gain
        progress = Acceptance(progress.bearable + bearable, progress.accepted + accept)
        return *either(accept, (moved.position, new), (position, allocation)), progress

    exists = ravel_pytree(support)[0].any()
    start = position, allocations[density], Acceptance(*jnp.zeros(2, unit.dtype))
    position, allocation, progress = jax.lax.fori_loop(0, exists * _TRIES, step, start)
    return position, allocation, Acceptance(*(jnp.where(exists, x / _TRIES, 1) for x in progress))


def unit_of(prior: priors.Prior, kind: Array) -> Array:
    """Return the distance over which a kind of move changes much in the density's prior."""
    return jnp.where(kind % 2 == SHIFT, jnp.sqrt(2 * prior.kappa0), 1)


def carried(
    seed: Seed,
    allocation: Allocation,
    counts: Array,
    prior: priors.Prior,
    space: SampleSpace,
    kind: Array,
    distance: Array,
) -> tuple[Allocation, Array]:
    """Return the clusters after a shift or stretch, at new nodes, and their prior's log ratio."""
    (shift, factor), learned = map_of(space, kind, distance), allocation.hyperparameters
    log_ratio = _locations_log_jacobian((counts.sum(0) > 0).sum(), factor.prod())
    if (lam := learned.get("lam")) is not None:
        learned = learned | {"lam": factor.prod() ** (2 / space.dim) * lam}
        log_ratio += _lam_log_ratio(prior, lam, learned["lam"])
    new, order = (
        allocation.mapped(prior, shift, factor, learned),
        _order(allocation, kind, distance),
    )
    new, gain = allocation.relocated(seed, counts, prior, order, new)
    return new, log_ratio + gain


def _order(allocation: Allocation, kind: Array, distance: Array) -> Array:
    # The clusters in front go first, and so make room. The way back reverses this order.
    places = jnp.atleast_2d(allocation.locations)[kind // 2]
    return jnp.sign(distance) * jnp.where(kind % 2 == SHIFT, places, jnp.abs(places))


def _anchor(model: Model, at: Evaluation, reference: Evaluation, support: Values) -> Evaluation:
    """Return a point that is the same all along the ridge: what moves is at the reference."""
    layout, values = model.layout, ordinary(model.layout, at)
    values |= {
        name: jnp.where(x, reference.values[name], values[name]) for name, x in support.items()
    }
    noncentring = {}
    for name in layout.with_latents:
        realised = at.realisations[name]
        chosen = layout.members(name) & realised.present
        noncentring[name] = NonCentring.standard(
            realised, reference.realisations[name].points(), chosen
        )
    return model.read(at.position, noncentring, values)


def _lam_log_ratio(prior: priors.Prior, old: Array, new: Array) -> Array:
    """Compare the prior densities of log lam, which stretches with the variances."""
    lams = jnp.stack([old, new])
    before, after = prior.lam.log_prob(lams) + jnp.log(lams)
    return jnp.where(prior.lam.support(new), after - before, -jnp.inf)


def _locations_log_jacobian(num_clusters: Array, factor: Array) -> Array:
    return num_clusters.astype(factor.dtype) * jnp.log(factor)


def adapt(
    ridges: Ridges,
    kind: Array,
    progress: Acceptance,
    sharpness: Array,
    rate: Array,
    ridge_moves: Array,
) -> Ridges:
    """Tune the length of the steps, in one of a step's `ridge_moves`.

    The density's prior is rough along a level ridge, and refuses short steps almost as often as
    long ones. There the goal is a low acceptance, unless it is the user's terms that refuse.
    """
    goal = jnp.where(ridges.level[kind], jnp.array(_LEVEL_ACCEPTANCE)[kind % 2], _ACCEPTANCE)
    slack = jnp.minimum(progress.bearable - _ACCEPTANCE, 0)
    log_step = ridges.log_step.at[kind].add(rate * (progress.accepted - goal + slack / 4))
    longest = jnp.log(jnp.array(_LONGEST_STEPS * (len(log_step) // 2)))
    share = rate**2 * (3 / ridge_moves.astype(rate.dtype))
    return ridges._replace(
        log_step=jnp.clip(log_step, _LEAST_LOG_STEP, longest),
        acceptance=ridges.acceptance.at[kind].add(
            share * (progress.accepted - ridges.acceptance[kind])
        ),
        sharpness=ridges.sharpness + share / 2 * (sharpness - ridges.sharpness),
    )
