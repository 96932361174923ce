"""The three exchangeable parts of the sweep, as one argument."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Generic, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from msm_jax._model import kernels, priors
from msm_jax._model.clusters import ClusterStatistics
from msm_jax._model.kernel_prior import KernelLaw, KernelPrior
from msm_jax._model.kernels import Kernels
from msm_jax._model.mixture import Mixture
from msm_jax._model.priors import Prior
from msm_jax._numerics.variates import GammaDraw, Seed
from msm_jax.gibbs import _weights
from msm_jax.gibbs._observations import Clustered, Components, Observations, Padded
from msm_jax.gibbs._state import Extra, State
from msm_jax.gibbs._weights import Weights

Data = TypeVar("Data", bound=Padded)
Scalars = TypeVar("Scalars", bound=Clustered)


@dataclass(frozen=True)
class AbstractParts(ABC, Generic[Data, Extra]):
    """What the moves that follow an allocation know of the model and the data."""

    weights: Weights = field(metadata={"static": True})
    observations: Data

    @property
    def dtype(self) -> np.dtype:
        return jax.tree.leaves(self.observations)[0].dtype

    def grown(self, sweeps: Int[Array, ""], until: Int[Array, ""] | int) -> Self:
        """Return the parts that a warm-up sees, whose sweeps are exact from `until` on."""
        progress = jnp.where(sweeps < until, sweeps / jnp.maximum(until, 1), 1)
        return replace(self, observations=self.observations.grown(progress))

    def relabelled(self, effects: Extra, source: Int[Array, " K"]) -> Extra:
        """Return the effects after each node has taken the cluster of its `source`."""
        return effects

    def drawn(self, effects: Extra) -> object:
        """Return what a stored draw keeps of the state's `effects`."""
        return effects

    @abstractmethod
    def first_effects(self, seed: Seed, size: int, fixed: Prior) -> Extra: ...

    @abstractmethod
    def kernel_law(self, fixed: Prior, effects: Extra) -> KernelLaw: ...

    @abstractmethod
    def assign(
        self, seed: Seed, mixture: Mixture, state: State[Extra], fixed: Prior
    ) -> tuple[State[Extra], Self, ClusterStatistics]:
        """Allocate, and return the state and the parts as it leaves them, and the clusters."""

    @abstractmethod
    def log_likelihood(
        self,
        clusters: ClusterStatistics,
        locations: Float[Array, "... K"],
        variances: Float[Array, "... K"],
    ) -> Float[Array, "... K"]:
        """Return each cluster's log likelihood under its kernel, up to a constant."""

    @abstractmethod
    def kernel_conditional(
        self, seed: Seed, state: State[Extra], fixed: Prior, clusters: ClusterStatistics
    ) -> GammaDraw | None:
        """Return the Gibbs step for the kernels, if these clusters allow one."""


@dataclass(frozen=True)
class ScalarParts(AbstractParts[Scalars, Extra]):
    """Parts with kernels of one variable, from one family."""

    kernels: Kernels

    def kernel_law(self, fixed: Prior, effects: Extra) -> KernelPrior:
        return priors.kernel_prior(fixed)

    def log_likelihood(
        self,
        clusters: ClusterStatistics,
        locations: Float[Array, "... K"],
        variances: Float[Array, "... K"],
    ) -> Float[Array, "... K"]:
        return self.observations.cluster_log_likelihood(
            self.kernels, clusters, locations, variances
        )

    def kernel_conditional(
        self, seed: Seed, state: State[Extra], fixed: Prior, clusters: ClusterStatistics
    ) -> GammaDraw | None:
        law = priors.kernel_prior(fixed)
        return self.observations.kernel_conditional(
            seed, self.kernels, law, clusters, state.locations, state.variances
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Parts(ScalarParts[Observations, None]):
    """The paper's parts. All rows share the kernels, so allocations can be summed out."""

    @staticmethod
    def choose(
        observations: Observations, num_groups: int = 1, family: Kernels | None = None
    ) -> "Parts":
        return Parts(_weights.choose(num_groups), observations, family or kernels.Normal())

    def first_effects(self, seed: Seed, size: int, fixed: Prior) -> None:
        return None

    def assign(
        self, seed: Seed, mixture: Mixture, state: State[None], fixed: Prior
    ) -> tuple[State[None], Self, ClusterStatistics]:
        clusters, nodes = self.allocate(seed, mixture, state.nodes)
        return state._replace(nodes=nodes), self, clusters

    def allocate(
        self, seed: Seed, mixture: Mixture, nodes: Int[Array, " N"] | None = None
    ) -> tuple[ClusterStatistics, Int[Array, " N"] | None]:
        """Draw every observation's node, given a mixture with (G, K) weights."""
        return self.observations.allocate(seed, self.kernels, self._components(mixture), nodes)

    def log_ratio(
        self, old: Mixture, new: Mixture, skip: Bool[Array, ""] | bool = False
    ) -> Float[Array, ""]:
        """Compare two mixtures' likelihoods, as `Observations.log_ratio` does."""
        pair = jax.tree.map(lambda *x: jnp.stack(x), old, new)
        return self.observations.log_ratio(self._components(pair), jnp.asarray(skip))

    def _components(self, mixture: Mixture) -> Components:
        kernel_table = self.kernels.kernel_table(mixture.locations, mixture.variances)
        return Components(self.weights, mixture.log_weights.mT, kernel_table)
