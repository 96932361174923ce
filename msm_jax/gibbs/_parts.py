"""The three exchangeable parts of the sweep, as one argument."""

from dataclasses import dataclass, field
from typing import Any, Self

import jax
from jax import Array

from msm_jax._model import kernels
from msm_jax._model.clusters import Clusters
from msm_jax._model.kernels import Kernels
from msm_jax._model.mixture import Mixture
from msm_jax.gibbs import _weights
from msm_jax.gibbs._observations import Components, Observations
from msm_jax.gibbs._weights import Weights


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Parts:
    weights: Weights = field(metadata={"static": True})
    kernels: Kernels
    observations: Observations

    @classmethod
    def choose(cls, observations: Observations, num_groups: int = 1, bounds: Any = None) -> Self:
        return cls(_weights.choose(num_groups), kernels.choose(bounds), observations)

    @property
    def dtype(self) -> Any:
        return jax.tree.leaves(self.observations)[0].dtype

    def allocate(
        self, seed: Array, mixture: Mixture, nodes: Array | None = None
    ) -> tuple[Clusters, Array | None]:
        """Draw every observation's node, given a mixture with (G, K) weights."""
        bank = self.kernels.bank(mixture.locations, mixture.variances)
        components = Components(self.weights, mixture.log_weights.T, bank)
        return self.observations.allocate(seed, self.kernels, components, nodes)

    def log_likelihood(self, clusters: Clusters, locations: Array, variances: Array) -> Array:
        """Of each cluster under its own kernel, up to a constant; (..., K)."""
        return self.observations.cluster_log_likelihood(
            self.kernels, clusters, locations, variances
        )
