"""The three exchangeable parts of the sweep, as one argument."""

from dataclasses import dataclass, field, replace
from typing import Any, Generic, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from msm_jax._model import kernels, priors
from msm_jax._model.clusters import ClusterStatistics
from msm_jax._model.kernel_prior import KernelLaw
from msm_jax._model.kernels import Kernels
from msm_jax._model.mixture import Mixture
from msm_jax._model.priors import Prior
from msm_jax.gibbs import _weights
from msm_jax.gibbs._observations import Clustered, Components, Observations
from msm_jax.gibbs._state import State
from msm_jax.gibbs._weights import Weights

Kind = TypeVar("Kind", bound=Clustered)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Parts(Generic[Kind]):
    """These are what a sweep knows of the model and the data. An extension subclasses it."""

    weights: Weights = field(metadata={"static": True})
    kernels: Kernels
    observations: Kind

    @staticmethod
    def choose(observations: Observations, num_groups: int = 1, bounds: Any = None) -> "Parts":
        return Parts(_weights.choose(num_groups), kernels.choose(bounds), observations)

    @property
    def dtype(self) -> Any:
        return jax.tree.leaves(self.observations)[0].dtype

    def grown(self, sweeps: Array, until: Array | int) -> Self:
        """This gives the parts that a warm-up sees, whose sweeps are exact from `until` on."""
        progress = jnp.where(sweeps < until, sweeps / jnp.maximum(until, 1), 1)
        return replace(self, observations=self.observations.grown(progress))

    def kernel_law(self, fixed: Prior, effects: Any) -> KernelLaw:
        return priors.kernel_prior(fixed)

    def first_effects(self, seed: Array, size: int, fixed: Prior) -> Any:
        return None

    def relabelled(self, effects: Any, source: Array) -> Any:
        return effects

    def drawn(self, effects: Any) -> Any:
        """This is what a stored draw keeps of the state's `effects`."""
        return effects

    def assign(
        self: "Parts", seed: Array, mixture: Mixture, state: State, fixed: Prior
    ) -> tuple[State, "Parts", ClusterStatistics]:
        """The allocation: the state and the parts as it leaves them, and the clusters."""
        clusters, nodes = self.allocate(seed, mixture, state.nodes)
        return state._replace(nodes=nodes), self, clusters

    def allocate(
        self: "Parts", seed: Array, mixture: Mixture, nodes: Array | None = None
    ) -> tuple[ClusterStatistics, Array | None]:
        """Draw every observation's node, given a mixture with (G, K) weights."""
        return self.observations.allocate(seed, self.kernels, self._components(mixture), nodes)

    def log_ratio(self: "Parts", old: Mixture, new: Mixture, skip: Array | bool = False) -> Array:
        """This compares two mixtures' likelihoods, as `Observations.log_ratio` does."""
        pair = jax.tree.map(lambda *x: jnp.stack(x), old, new)
        return self.observations.log_ratio(self._components(pair), jnp.asarray(skip))

    def _components(self, mixture: Mixture) -> Components:
        kernel_table = self.kernels.kernel_table(mixture.locations, mixture.variances)
        return Components(self.weights, mixture.log_weights.mT, kernel_table)

    def log_likelihood(
        self, clusters: ClusterStatistics, locations: Array, variances: Array
    ) -> Array:
        """This is each cluster's log likelihood under its kernel, up to a constant; (..., K)."""
        return self.observations.cluster_log_likelihood(
            self.kernels, clusters, locations, variances
        )
