"""Move the user's sites so that a new density sees the same data.

When a centred density's mean changes, so does the place of every value on its own scale, unless an
intercept follows. Nobody says which site that is. Gauss-Newton finds the small sites' position at
which the values, and all that latent draws give to other sites, are as they were. As in constrained
HMC, the move stands only if the same search leads back.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_solve

from msm_jax._numerics.devices import product
from msm_jax._numerics.pytrees import either
from msm_jax._numpyro.moves.indirect.proposal import Slide
from msm_jax._numpyro.tracing.model import Evaluation, Model, NonCentring, Values
from msm_jax._numpyro.tracing.realisations import Realisations

_MOST_STEPS = 12

_LEAST_PIVOT = 1e-4
"""A coordinate that adds less than this to those before it stays where it is."""


class _Search(NamedTuple):
    steps: Array
    coordinates: Array
    position: Values
    found: Array
    free: Array
    """The coordinates that move."""
    lengths: Array
    """How many tolerances a unit of each coordinate is worth."""
    log_volume: Array
    """Of the free coordinates' image among the features."""


def uses_of(at: Evaluation, name: str) -> list[Realisations]:
    """Return the values that are drawn from a density, and then its other uses."""
    assert at.indirect is not None
    return [at.realisations[name], *(use.realised for use in at.indirect.uses[name])]


def compensate(
    old: Model, new: Model, at: Evaluation, name: str, counted: list[Array], slide: Slide
) -> tuple[Values, Array]:
    """Return the position at which the `counted` uses have undergone `slide`, and the log Jacobian.

    That is -inf if there is no such position.
    """
    layout, realised = old.layout, at.realisations[name]
    latent, none = layout.members(name) & realised.present, Slide(jnp.zeros(()), jnp.ones(()))
    start, unravel = ravel_pytree({site: at.position[site] for site in layout.small})
    target = _features(old, at, name, counted, none)
    tolerances = _tolerances(old, at, name, target)

    def search(backwards: Array, coordinates: Array) -> _Search:
        own, moved = either(backwards, (old.own, none), (new.own, slide))
        points = moved.shift + moved.factor * realised.points()
        following = (
            {name: NonCentring.standard(realised, points, latent)}
            if name in layout.with_latents
            else {}
        )

        def errors(coordinates: Array) -> tuple[Array, Values]:
            there = old.at(own).read(at.position | unravel(coordinates), following)
            features = zip(
                _features(old, there, name, counted, moved), target, tolerances, strict=True
            )
            return jnp.concatenate(
                [(x - goal) / unit for x, goal, unit in features]
            ), there.position

        return _solve(errors, coordinates, at.position)

    # One copy of the search serves both ways, which spares the compiler.
    def turn(coordinates: Array, backwards: Array) -> tuple[Array, _Search]:
        found = search(backwards, coordinates)
        return found.coordinates, found

    back, both = lax.scan(turn, start.astype(float), jnp.array([False, True]))
    position = jax.tree.map(lambda x: x[0], both.position)
    missed, travelled = (
        jnp.abs((x - start) * both.lengths[1]).sum() for x in (back, both.coordinates[0])
    )
    returned = missed <= travelled / 10 + sum(map(len, target)) / _LEAST_PIVOT**0.5
    found = both.found.all() & returned & (both.free[0] == both.free[1]).all()
    scales = slide.factor * new.read(position).realisations[name].scale / realised.scale
    log_jacobian = both.log_volume[1] - both.log_volume[0] + _latents_log_jacobian(scales, latent)
    return position, jnp.where(found, log_jacobian, -jnp.inf)


def _latents_log_jacobian(scales: Array, latent: Array) -> Array:
    return jnp.log(scales).sum(where=latent)


def _features(
    model: Model, at: Evaluation, name: str, counted: list[Array], slide: Slide
) -> list[Array]:
    """Return what must not change: the counted uses' ends before `slide`, and some parameters."""
    assert at.indirect is not None
    ends = [
        jnp.where(
            flags & jnp.isfinite(end),
            (jnp.where(jnp.isinf(end), 0, end) - slide.shift) / slide.factor,
            0,
        )
        for use, flags in zip(uses_of(at, name), counted, strict=True)
        for end in use.where(flags).ends()[: 1 if use.upper is None else 2]
    ]
    sites = model.layout.densities[name].informed
    return ends + [
        jnp.where(jnp.isfinite(x), x, 0) for site in sites for x in at.indirect.parameters[site]
    ]


def _tolerances(model: Model, at: Evaluation, name: str, features: list[Array]) -> list[Array]:
    """Return how far each feature may be off: a little of its spread, or its own rounding."""
    eps = jnp.finfo(features[0].dtype).eps
    levels = [
        jnp.nan_to_num(jnp.abs(use.loc / use.scale))
        for use in uses_of(at, name)
        for _ in range(1 if use.upper is None else 2)
    ]
    ends = [
        eps**0.6 * (1 + jnp.abs(x)) + 4 * eps * level
        for x, level in zip(features, levels, strict=False)
    ]
    rest = [
        eps**0.6 * x.std() + 32 * eps * jnp.abs(x).max(initial=0) for x in features[len(ends) :]
    ]
    return ends + [jnp.where(x > 0, x, 1) for x in rest]


def _solve(
    errors: Callable[[Array], tuple[Array, Values]], start: Array, position: Values
) -> _Search:
    """Search for coordinates at which every error lies within 1."""
    identity = jnp.eye(len(start), dtype=start.dtype)

    def advance(now: _Search) -> _Search:
        def along(direction: Array) -> tuple:
            return jax.jvp(errors, (now.coordinates,), (direction,), has_aux=True)

        error, slopes, position = jax.vmap(along, out_axes=(None, 0, None))(identity)
        slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
        lengths = jnp.linalg.norm(slopes, axis=1)
        slopes /= jnp.where(lengths > 0, lengths, 1)[:, None]
        gram = product("pn,qn->pq", slopes, slopes)
        free = (
            jnp.diag(jnp.linalg.cholesky(gram + _LEAST_PIVOT / 30 * identity)) ** 2 > _LEAST_PIVOT
        )
        root = jnp.linalg.cholesky(jnp.where(free & free[:, None], gram, identity))
        step = cho_solve((root, True), jnp.where(free, product("pn,n->p", slopes, error), 0))
        found = (jnp.abs(error) <= 1).all()
        moved = now.coordinates - jnp.where(free & ~found, step / lengths, 0)
        log_volume = jnp.log(jnp.diag(root) * lengths).sum(where=free)
        # Once the errors that no step can remove are all that is left, there is no solution.
        stuck = ~(jnp.abs(step).sum() > 0.1)
        steps = jnp.where(stuck, _MOST_STEPS, now.steps + 1)
        return _Search(steps, moved, position, found, free, lengths, log_volume)

    no, nothing = jnp.zeros(len(start), bool), jnp.zeros((), start.dtype)
    first = _Search(jnp.int32(0), start, position, jnp.array(False), no, start, nothing)
    return lax.while_loop(lambda now: ~now.found & (now.steps < _MOST_STEPS), advance, first)
