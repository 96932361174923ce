"""A density just after its allocation, when only the occupied nodes matter."""

from typing import Generic, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from msm_jax._model import priors
from msm_jax._model.clusters import ClusterStatistics
from msm_jax._model.kernel_prior import KernelLaw
from msm_jax._model.priors import Prior
from msm_jax._numerics.variates import Seed
from msm_jax._numpyro.tracing.realisations import Realisations
from msm_jax.gibbs import _label_switching, _weights
from msm_jax.gibbs._state import Extra, State


class Allocation(NamedTuple, Generic[Extra]):
    nodes: Array
    """(n,) of the values in the density's realisations."""
    locations: Array
    variances: Array
    hyperparameters: dict[str, Array]
    effects: Extra = None  # type: ignore[assignment]

    @classmethod
    def of(cls, state: State, nodes: Array) -> Self:
        return cls(nodes, state.locations, state.variances, state.hyperparameters, state.effects)

    def law(self, prior: Prior) -> KernelLaw:
        return priors.kernel_prior(priors.with_values(prior, self.hyperparameters))

    def kernels(self) -> tuple[Array, Array]:
        """Return the location and variance of each value's kernel."""
        return self.locations[..., self.nodes], self.variances[..., self.nodes]

    def draw(self, nodes: Array, noise: Array) -> Array:
        """Return a value from the kernel at each of n nodes, given (d, n) normals."""
        return self.locations[nodes] + jnp.sqrt(self.variances)[nodes] * noise[0]

    def mapped(
        self, prior: Prior, shift: Array, factor: Array, hyperparameters: dict[str, Array]
    ) -> Self:
        """Return the kernels of shift + factor x value, with these hyperparameters."""
        return self._replace(
            locations=shift + factor * self.locations,
            variances=factor**2 * self.variances,
            hyperparameters=hyperparameters,
        )

    def walked(
        self, prior: Prior, precisions: Array, noise: Array, values: Array
    ) -> tuple[Self, Array, Array]:
        """Make a symmetric step in each kernel's location and sd, given (1 + d, d, K) noise.

        `precisions` are roughly those of the locations. Also returns the values at their old
        distances in sds, and the (K,) stretches of the sds.
        """
        step = lax.rsqrt(precisions)
        nodes, locations = self.nodes, self.locations + step * noise[0, 0]
        stretch = jnp.abs(1 + step * noise[1, 0] / jnp.sqrt(self.variances))
        moved_values = locations[nodes] + stretch[nodes] * (values - self.locations[nodes])
        new = self._replace(locations=locations, variances=self.variances * stretch**2)
        return new, moved_values, stretch

    def _statistics(self, prior: Prior, new: Self) -> tuple[Array, Array]:
        """Return both sets of log variances at the old `lam`, and a shared log ratio."""
        old_lam, new_lam = (priors.with_values(prior, x.hyperparameters).lam for x in (self, new))
        both = jnp.stack([self.variances, new.variances * (old_lam / new_lam)])
        return jnp.log(both), jnp.zeros(())

    def counts(self, realised: Realisations, num_groups: int) -> Array:
        """Count the values at each node; (G, K)."""
        size = self.locations.shape[-1]
        cells = jnp.where(realised.present, realised.group * size + self.nodes, -1)
        return jax.ops.segment_sum(jnp.ones_like(cells), cells, num_groups * size).reshape(-1, size)

    def relocated(
        self, seed: Seed, counts: Array, prior: Prior, priority: Array, new: Self
    ) -> tuple[Self, Array]:
        """Return the clusters with the kernels of `new`, and the log ratio of `relocate`.

        A new `lam` must scale with all the variances, which leaves their prior as it was.
        """
        num_groups, size = counts.shape
        fixed = priors.with_values(prior, self.hyperparameters)
        statistics, shared_log_ratio = self._statistics(prior, new)
        new_nodes, log_ratio = _label_switching.relocate(
            seed,
            counts,
            _weights.choose(num_groups).law(fixed),
            self.law(prior),
            priority,
            jnp.stack([self.locations, new.locations]),
            statistics,
        )
        moved = new._replace(
            nodes=jnp.minimum(new_nodes[self.nodes], size - 1),
            locations=self.locations.at[..., new_nodes].set(new.locations, mode="drop"),
            variances=self.variances.at[..., new_nodes].set(new.variances, mode="drop"),
        )
        return moved, log_ratio + shared_log_ratio

    def into(self, state: State) -> State:
        return state._replace(
            locations=self.locations,
            variances=self.variances,
            hyperparameters=self.hyperparameters,
        )

    def gathered(
        self, seed: Seed, realised: Realisations, prior: Prior, num_groups: int, state: State
    ) -> tuple[State, ClusterStatistics]:
        """Return the state with these kernels, and the clusters, for `update_parameters`."""
        clusters = realised.clusters(seed, self.nodes, num_groups, self.locations, self.variances)
        return self.into(state), clusters

    def sharpness(self, realised: Realisations) -> Array:
        """Return the mean log ratio of the values' sd to their kernels'; 0 for a single mode."""
        spread = jnp.var(realised.points(), -1, keepdims=True, where=realised.present)
        ratios = jnp.log(spread / realised.axis_variances(self.kernels()[1]))
        return jnp.nan_to_num(ratios.mean(where=realised.present) / 2, neginf=0, posinf=0)
