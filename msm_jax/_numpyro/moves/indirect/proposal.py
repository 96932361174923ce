"""Sweeps on a surrogate's data that are reversible, as a proposal must be.

Each move is reversible by itself. So is a sequence of them if a coin decides whether it runs
forwards or backwards, and so is a run of sweeps if each draws its own moves.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from msm_jax._model import priors
from msm_jax._model.clusters import ClusterStatistics
from msm_jax._model.kernels import Normal
from msm_jax._model.mixture import Mixture
from msm_jax._model.priors import Prior
from msm_jax._numerics import variates
from msm_jax._numerics.devices import when
from msm_jax._numerics.pytrees import either
from msm_jax._numerics.variates import Seed, stream
from msm_jax._numpyro.moves import ridge
from msm_jax._numpyro.moves.indirect.surrogate import Surrogate
from msm_jax._numpyro.tracing.allocation import Allocation
from msm_jax._numpyro.tracing.spaces import Scalar
from msm_jax.gibbs._hyperparameters import update_hyperparameters
from msm_jax.gibbs._label_switching import switch_labels
from msm_jax.gibbs._parameters import draw_parameters
from msm_jax.gibbs._parts import Parts
from msm_jax.gibbs._state import State

_SLIDES = 4

_COLLAPSED_SHARE = 0.2
"""Of the sweeps. They move labels and hyperparameters, and the others move the kernels."""


class Slide(NamedTuple):
    """The map shift + factor x value, which the clusters and their data have undergone together."""

    shift: Array
    factor: Array


class _Progress(NamedTuple):
    state: State
    clusters: ClusterStatistics
    unseen: ClusterStatistics
    slide: Slide

    def with_clusters(
        self, change: Callable[[ClusterStatistics], ClusterStatistics]
    ) -> "_Progress":
        return self._replace(clusters=change(self.clusters), unseen=change(self.unseen))


def propose(
    seed: Seed, state: State, surrogate: Surrogate, prior: Prior, sweeps: Array, sliding: Array
) -> tuple[State, Slide]:
    """Return the state after some sweeps. If `sliding`, they may shift and stretch it."""
    parts, one = surrogate.seen[0].parts(len(state.stop)), jnp.ones((), state.locations.dtype)
    assert isinstance(parts, Parts)

    def sweep(turn: Array, now: _Progress) -> _Progress:
        own_seed, (shift, factor) = stream(seed, "sweep", turn), now.slide
        for_kind, for_order = variates.uniform(stream(own_seed, "coins"), (2,), one.dtype)
        collapsed, backwards = for_kind < _COLLAPSED_SHARE, for_order < 0.5
        seen = [
            x._replace(loc=x.loc - x.scale * shift / factor, scale=x.scale / factor)
            for x in surrogate.seen
        ]
        mixture = Mixture(now.state.log_weights, now.state.locations, now.state.variances)
        clusters = Surrogate(seen, now.unseen).clusters(stream(own_seed, "allocation"), mixture)
        moves = partial(
            _collapsed_moves, stream(own_seed, "collapsed"), parts, prior, backwards, sliding
        )
        now = when(collapsed, moves, now._replace(clusters=clusters))
        fixed = priors.with_values(prior, now.state.hyperparameters)
        ordered = replace(parts, kernels=Normal(variances_first=backwards))
        drawn = draw_parameters(
            stream(own_seed, "parameters"), ordered, now.clusters, fixed, now.state
        )
        # What the collapsed moves integrated out is drawn afresh, and no more.
        kept = collapsed & (now.clusters.size() > 0)
        locations, variances = either(
            kept, (now.state.locations, now.state.variances), (drawn.locations, drawn.variances)
        )
        return now._replace(state=drawn._replace(locations=locations, variances=variances))

    start = _Progress(state, surrogate.unseen, surrogate.unseen, Slide(0 * one, one))
    end = lax.fori_loop(0, sweeps, sweep, start)
    return end.state, end.slide


def _collapsed_moves(
    seed: Seed, parts: Parts, prior: Prior, backwards: Array, sliding: Array, now: _Progress
) -> _Progress:
    """Make the moves that integrate out the sticks and the empty nodes."""

    def slid(now: _Progress) -> _Progress:
        return lax.fori_loop(
            0, sliding * _SLIDES, lambda turn, x: _slid(stream(seed, "slides", turn), x, prior), now
        )

    def relabelled(now: _Progress) -> _Progress:
        fixed = priors.with_values(prior, now.state.hyperparameters)
        laws = parts.weights.law(fixed), priors.kernel_prior(fixed)
        kernels = now.state.locations, now.state.variances
        source, locations = switch_labels(
            stream(seed, "labels"), parts, now.clusters, *laws, *kernels
        )
        state = now.state._replace(locations=locations, variances=kernels[1][source])
        return now._replace(state=state).with_clusters(lambda x: x.at(source))

    def learned(now: _Progress) -> _Progress:
        given = now.state.hyperparameters, now.clusters.counts, now.state.variances, None
        values = update_hyperparameters(stream(seed, "hyperparameters"), parts, prior, *given)
        return now._replace(state=now.state._replace(hyperparameters=values))

    def advance(turn: Array, now: _Progress) -> _Progress:
        return lax.switch(jnp.where(backwards, 2 - turn, turn), (slid, relabelled, learned), now)

    return lax.fori_loop(0, 3, advance, now)


def _slid(seed: Seed, now: _Progress, prior: Prior) -> _Progress:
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

    def carried(x: ClusterStatistics) -> ClusterStatistics:
        mapped = x._replace(mean=shift + factor * x.mean, detail=factor**2 * x.detail)
        return jax.tree.map(lambda x: jnp.zeros_like(x).at[..., nodes].set(x, mode="drop"), mapped)

    slide = Slide(shift + factor * now.slide.shift, factor * now.slide.factor)
    moved = now._replace(state=new.into(state), slide=slide).with_clusters(carried)
    return either(jnp.log(u[3]) < log_ratio, moved, now)
