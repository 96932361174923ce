"""What a sweep over rows of several variables does between its sticks and its kernels."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from msm_jax._model.clusters import ClusterStatistics
from msm_jax._model.mixture import Mixture
from msm_jax._model.priors import Prior
from msm_jax._multivariate.model import normal_kernels
from msm_jax._multivariate.model.joint_prior import JointPrior, Shared
from msm_jax._multivariate.moves import imputation, moment_matching, shared_shape, split_merge
from msm_jax._multivariate.moves.observations import UNALLOCATED, Vectors
from msm_jax._multivariate.moves.pairs import Partition
from msm_jax._numerics import variates
from msm_jax._numerics.devices import when
from msm_jax._numerics.variates import Seed, stream
from msm_jax.gibbs._parts import AbstractParts
from msm_jax.gibbs._state import State
from msm_jax.gibbs._weights import Single, WeightLaw

SPLIT_PERIOD = 4
_MOST_SPLITS = 4
"""Attempts in each period. Each further variable gets one, as Gibbs steps then do less."""


class Members(NamedTuple):
    """A state's `effects`. `nodes` is None where the rows change between sweeps."""

    shared: Shared
    nodes: Array | None
    values: Array | None = None
    """(d, n), if any are imputed."""
    offsets: Array | None = None
    """(r, n): of rounded values, from the middles of their cells."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Joint(AbstractParts[Vectors, Members]):
    """Parts with multivariate normal kernels."""

    @classmethod
    def of(cls, rows: Vectors) -> Self:
        return cls(Single(), rows)

    def log_likelihood(
        self, clusters: ClusterStatistics, locations: Array, variances: Array
    ) -> Array:
        return normal_kernels.log_likelihood(clusters, locations, variances)

    def kernel_conditional(
        self,
        seed: Seed,
        state: State[Members],
        fixed: Prior,
        clusters: ClusterStatistics,
    ) -> variates.GammaDraw:
        law = self.kernel_law(fixed, state.effects)
        return normal_kernels.conditional(seed, law, clusters, state.locations, state.variances)

    def kernel_law(self, fixed: Prior, effects: Members) -> JointPrior:
        return JointPrior.of(fixed, effects.shared)

    def first_effects(self, seed: Seed, size: int, fixed: Prior) -> Members:
        rows = self.observations
        shared = Shared.none(len(rows.values), self.dtype)
        return Members(
            shared._replace(pooling=shared.pooling + (fixed.spike is not None)),
            jnp.full(rows.capacity, UNALLOCATED, jnp.int32),
            None if rows.gaps is rows.rounded is rows.levels is None else jnp.asarray(rows.values),
            None if rows.rounded is None else jnp.zeros_like(rows.rounded.widths),
        )

    def relabelled(self, effects: Members, source: Array) -> Members:
        if effects.nodes is None:
            return effects
        new_nodes = jnp.full(len(source) + 1, UNALLOCATED, jnp.int32)
        new_nodes = new_nodes.at[source].set(lax.iota(jnp.int32, len(source)))
        return effects._replace(nodes=new_nodes[effects.nodes])

    def drawn(self, effects: Members) -> Shared:
        return effects.shared

    def assign(
        self, seed: Seed, mixture: Mixture, state: State[Members], fixed: Prior
    ) -> tuple[State[Members], Self, ClusterStatistics]:
        """Draw nodes and imputed values; then, if due, splits, covariances and shape."""
        rows = self.observations
        mixture = mixture._replace(log_weights=mixture.log_weights[0])
        shared, last_nodes, values, offsets = state.effects
        values, law = rows.values if values is None else values, JointPrior.of(fixed, shared)
        nodes = rows.allocate(stream(seed, "nodes"), mixture, values, last_nodes)
        if rows.gaps is not None:
            values, nodes = imputation.fill_gaps(
                stream(seed, "gaps"), rows.gaps, mixture, values, nodes
            )
        if rows.rounded is not None:
            assert offsets is not None
            values, offsets = imputation.move_within_cells(
                stream(seed, "cells"), rows.rounded, mixture, values, nodes, offsets
            )
        if rows.levels is not None:
            values = imputation.move_within_levels(
                stream(seed, "levels"), rows.levels, mixture, values, nodes
            )

        def split(current: tuple[Array, Array]) -> tuple[Array, Array]:
            counts = jnp.zeros(len(mixture.log_weights), jnp.int32).at[nodes].add(nodes >= 0)
            start = Partition(current[0], counts, current[1], mixture.variances)
            end = _repartition(
                stream(seed, "partition"), values, self.weights.law(fixed), law, start
            )
            return end.nodes, end.locations

        due = state.sweeps % SPLIT_PERIOD == 0
        nodes, locations = when(due, split, (nodes, mixture.locations))
        clusters = rows.clusters(values, nodes, locations)

        def share(_: tuple[Array, Shared]) -> tuple[Array, Shared]:
            shapes, finish = normal_kernels.factors_given(stream(seed, "factors"), law, clusters)
            factors = finish(variates.log_gamma(stream(seed, "gammas"), *shapes), locations)
            return factors, shared_shape.update_shared(
                stream(seed, "shape"), law, clusters.size() > 0, factors
            )

        factors, shared = when(due, share, (mixture.variances, shared))
        effects = Members(
            shared,
            None if last_nodes is None else nodes,
            None if state.effects.values is None else values,
            offsets,
        )
        state = state._replace(locations=locations, variances=factors, effects=effects)
        return state, self, clusters


def _repartition(
    seed: Seed, values: Array, sticks: WeightLaw, law: JointPrior, partition: Partition
) -> Partition:
    """Try splits and merges. It leaves no factors, as later moves integrate them out."""

    def attempt(turn: Array, partition: Partition) -> Partition:
        return split_merge.split_or_merge(
            stream(seed, "split", turn), values, sticks, law, partition
        )

    partition = moment_matching.divide_or_unite(
        stream(seed, "moments"), values, sticks, law, partition
    )
    return lax.fori_loop(
        0, min(law.dim - 1, _MOST_SPLITS), attempt, partition._replace(factors=None)
    )
