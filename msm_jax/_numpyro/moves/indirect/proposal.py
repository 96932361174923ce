"""The moves of a sweep that follow its allocation, in an order that makes them reversible.

Each is reversible by itself, with the sticks and the empty nodes integrated out. So is their
sequence, if a coin decides whether it runs forwards or backwards.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from msm_jax._model import priors
from msm_jax._model.clusters import ClusterStatistics
from msm_jax._model.priors import Prior
from msm_jax._numerics import variates
from msm_jax._numerics.pytrees import either
from msm_jax._numerics.variates import Seed, stream
from msm_jax._numpyro.moves import ridge
from msm_jax._numpyro.tracing.allocation import Allocation
from msm_jax._numpyro.tracing.spaces import Scalar
from msm_jax.gibbs._hyperparameters import update_hyperparameters
from msm_jax.gibbs._label_switching import switch_labels
from msm_jax.gibbs._parameters import draw_collapsed, walk_kernels
from msm_jax.gibbs._parts import Parts
from msm_jax.gibbs._state import State

_SLIDES = 4


class Slide(NamedTuple):
    """The map shift + factor x value, which the clusters and their data have undergone together."""

    shift: Array
    factor: Array


class _Collapsed(NamedTuple):
    state: State
    clusters: ClusterStatistics
    slide: Slide


def propose(
    seed: Seed,
    state: State,
    parts: Parts,
    clusters: ClusterStatistics,
    prior: Prior,
    sliding: Array,
) -> tuple[State, Slide]:
    """Return the state after the moves. If `sliding`, those include shifts and stretches."""

    def fixed(now: _Collapsed) -> Prior:
        return priors.with_values(prior, now.state.hyperparameters)

    def slid(now: _Collapsed) -> _Collapsed:
        return lax.fori_loop(
            0, sliding * _SLIDES, lambda turn, x: _slid(stream(seed, "slides", turn), x, prior), now
        )

    def relabelled(now: _Collapsed) -> _Collapsed:
        laws = parts.weights.law(fixed(now)), priors.kernel_prior(fixed(now))
        kernels = now.state.locations, now.state.variances
        source, locations = switch_labels(
            stream(seed, "labels"), parts, now.clusters, *laws, *kernels
        )
        state = now.state._replace(locations=locations, variances=kernels[1][source])
        return now._replace(state=state, clusters=now.clusters.at(source))

    def learned(now: _Collapsed) -> _Collapsed:
        given = now.state.hyperparameters, now.clusters.counts, now.state.variances, None
        values = update_hyperparameters(stream(seed, "hyperparameters"), parts, prior, *given)
        return now._replace(state=now.state._replace(hyperparameters=values))

    def walked(now: _Collapsed) -> _Collapsed:
        given = (
            now.clusters,
            priors.kernel_prior(fixed(now)),
            now.state.locations,
            now.state.variances,
        )
        locations, variances = walk_kernels(stream(seed, "kernels"), parts, *given)
        return now._replace(state=now.state._replace(locations=locations, variances=variances))

    moves, one = (slid, relabelled, learned, walked), jnp.ones((), parts.dtype)
    backwards = variates.uniform(stream(seed, "order"), (), parts.dtype) < 0.5

    def advance(turn: Array, now: _Collapsed) -> _Collapsed:
        return lax.switch(jnp.where(backwards, len(moves) - 1 - turn, turn), moves, now)

    end = lax.fori_loop(0, len(moves), advance, _Collapsed(state, clusters, Slide(0 * one, one)))
    return draw_collapsed(
        stream(seed, "rest"), parts, end.clusters, fixed(end), end.state
    ), end.slide


def _slid(seed: Seed, now: _Collapsed, prior: Prior) -> _Collapsed:
    """Make a Metropolis step that shifts or stretches the clusters. Only their prior tests it."""
    state, clusters, size = now.state, now.clusters, len(now.state.locations)
    u = variates.uniform(stream(seed, "uniforms"), (4,), state.locations.dtype)
    kind = jnp.where(u[0] < 0.6, ridge.SHIFT, ridge.STRETCH)
    length = ridge.unit_of(prior, kind) * variates.log_uniform_between(u[1], 0.1, 0.8)
    distance = jnp.sign(u[2] - 0.5) * length
    old: Allocation = Allocation.of(state, jnp.arange(size, dtype=jnp.int32))
    space = Scalar(len(clusters.counts) > 1)
    new, log_ratio = ridge.carried(
        stream(seed, "nodes"), old, clusters.counts, prior, space, kind, distance
    )
    shift, factor = (x[0] for x in ridge.map_of(space, kind, distance))
    nodes = jnp.where(clusters.size() > 0, new.nodes, size)
    mapped = clusters._replace(
        mean=shift + factor * clusters.mean, detail=factor**2 * clusters.detail
    )
    moved = _Collapsed(
        new.into(state),
        jax.tree.map(lambda x: jnp.zeros_like(x).at[..., nodes].set(x, mode="drop"), mapped),
        Slide(shift + factor * now.slide.shift, factor * now.slide.factor),
    )
    return either(jnp.log(u[3]) < log_ratio, moved, now)
