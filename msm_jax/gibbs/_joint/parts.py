"""What a sweep over rows of several variables does between its sticks and its kernels."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from msm_jax._model.clusters import Clusters
from msm_jax._model.joint_prior import JointPrior, Shared
from msm_jax._model.kernels import ellipsoids
from msm_jax._model.mixture import Mixture
from msm_jax._model.priors import Prior
from msm_jax._numerics import variates
from msm_jax._numerics.xla import when
from msm_jax.gibbs._joint import imputation, overlaps, sharing, splits
from msm_jax.gibbs._joint.pairs import Partition
from msm_jax.gibbs._joint.vectors import UNSEATED, Vectors
from msm_jax.gibbs._parts import Parts
from msm_jax.gibbs._state import State
from msm_jax.gibbs._weights import Single

SPLIT_PERIOD = 4


class Members(NamedTuple):
    """The `effects` of a state. Set `nodes` to None where the rows change between sweeps."""

    shared: Shared
    nodes: Array | None
    values: Array | None = None
    """(d, n), if any are imputed."""
    offsets: Array | None = None
    """(r, n): of rounded values, from the middles of their cells."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Joint(Parts[Vectors]):
    attempts: int = 1
    """To split or merge, once in `SPLIT_PERIOD` sweeps."""
    divisions: int = 1
    """To divide or unite, as often."""

    @classmethod
    def of(cls, rows: Vectors, attempts: int = 1, divisions: int = 1) -> "Joint":
        no_family: Any = None
        return cls(Single(), no_family, rows, attempts, divisions)

    def kernel_law(self, fixed: Prior, effects: Members) -> JointPrior:
        return JointPrior.of(fixed, effects.shared)

    def first_effects(self, seed: Array, size: int, fixed: Prior) -> Members:
        rows = self.observations
        shared = Shared.none(len(rows.values), self.dtype)
        return Members(
            shared._replace(pooling=shared.pooling + (fixed.spike is not None)),
            jnp.full(rows.capacity, UNSEATED, jnp.int32),
            None if rows.gaps is None and rows.rounded is None else jnp.asarray(rows.values),
            None if rows.rounded is None else jnp.zeros_like(rows.rounded.widths),
        )

    def reseated(self, effects: Members, source: Array) -> Members:
        if effects.nodes is None:
            return effects
        seats = jnp.full(len(source) + 1, UNSEATED, jnp.int32)
        seats = seats.at[source].set(lax.iota(jnp.int32, len(source)))
        return effects._replace(nodes=seats[effects.nodes])

    def drawn(self, effects: Members) -> Shared:
        return effects.shared

    def assign(
        self, seed: Array, mixture: Mixture, state: State, fixed: Prior
    ) -> tuple[State, Parts, Clusters]:
        """Nodes and imputed values; then, if due, splits, covariances and what those share."""
        seeds, rows = variates.split(seed, 8), self.observations
        mixture = mixture._replace(log_weights=mixture.log_weights[0])
        shared, nodes, values, offsets = state.effects
        values, law = rows.values if values is None else values, JointPrior.of(fixed, shared)
        nodes = rows.allocate(seeds[0], mixture, values, nodes)
        if rows.gaps is not None:
            values, nodes = imputation.fill_gaps(seeds[1], rows.gaps, mixture, values, nodes)
        if rows.rounded is not None:
            values, offsets = imputation.move_within_cells(
                seeds[2], rows.rounded, mixture, values, nodes, offsets
            )

        def attempts(move: Callable, own: Array, count: int, start: Partition) -> Partition:
            def attempt(turn: Array, partition: Partition) -> Partition:
                given = values, self.weights.law(fixed), law, partition
                return move(variates.split(own, 1, turn)[0], *given)

            return lax.fori_loop(0, count, attempt, start)

        def split(current: tuple[Array, Array]) -> tuple[Array, Array]:
            counts = jnp.zeros(len(mixture.log_weights), jnp.int32).at[nodes].add(nodes >= 0)
            end = Partition(current[0], counts, current[1], mixture.variances)
            end = attempts(overlaps.divide_or_unite, seeds[7], self.divisions, end)
            end = attempts(
                splits.split_or_merge, seeds[3], self.attempts, end._replace(factors=None)
            )
            return end.nodes, end.locations

        due = state.sweeps % SPLIT_PERIOD == 0
        nodes, locations = when(due, split, (nodes, mixture.locations))
        clusters = rows.clusters(values, nodes, locations)

        def share(_: tuple[Array, Shared]) -> tuple[Array, Shared]:
            shapes, finish = ellipsoids.factors_given(seeds[4], law, clusters)
            factors = finish(variates.log_gamma(seeds[5], *shapes), locations)
            return factors, sharing.update_shared(seeds[6], law, clusters.size() > 0, factors)

        factors, shared = when(due, share, (mixture.variances, shared))
        kept = (
            None if x is None else y
            for x, y in zip(state.effects[1:], (nodes, values, offsets), strict=True)
        )
        effects = Members(shared, *kept)
        return (
            state._replace(locations=locations, variances=factors, effects=effects),
            self,
            clusters,
        )
