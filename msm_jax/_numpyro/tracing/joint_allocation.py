"""A density of several variables just after its allocation."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msm_jax._model import priors
from msm_jax._model.clusters import ClusterStatistics
from msm_jax._model.mixture import Mixture
from msm_jax._model.priors import Prior
from msm_jax._multivariate.model import matrices
from msm_jax._multivariate.model.joint_prior import JointPrior
from msm_jax._multivariate.moves.sweep import Members
from msm_jax._numerics.variates import Seed
from msm_jax._numpyro.tracing.allocation import Allocation
from msm_jax._numpyro.tracing.joint_realisations import JointRealisations
from msm_jax._numpyro.tracing.realisations import Realisations
from msm_jax.gibbs._state import State


class JointAllocation(Allocation[Members]):
    """`locations` is (d, K), and `variances` holds the (d, d, K) factors R of the precisions."""

    __slots__ = ()

    def law(self, prior: Prior) -> JointPrior:
        return JointPrior.of(priors.with_values(prior, self.hyperparameters), self.effects.shared)

    def draw(self, nodes: Array, noise: Array) -> Array:
        roots = matrices.invert(self.variances)[..., nodes]
        return self.locations[:, nodes] + matrices.apply(roots, noise)

    def mapped(
        self, prior: Prior, shift: Array, factor: Array, hyperparameters: dict[str, Array]
    ) -> Self:
        # The shared shape takes up as much of the stretch as `lam` leaves.
        new, shared = self._replace(hyperparameters=hyperparameters), self.effects.shared
        if prior.spike is not None:
            shrink = jnp.exp(self.law(prior).line.log_lam - new.law(prior).line.log_lam)
            shared = shared._replace(shape=shrink * factor * shared.shape * factor.T)
        return new._replace(
            locations=shift + factor * self.locations,
            variances=self.variances / factor,
            effects=Members(shared, None),
        )

    def walked(
        self, prior: Prior, precisions: Array, noise: Array, values: Array
    ) -> tuple[Self, Array, Array]:
        """Make a step in the root L = R^-1 of each covariance, whose row i is in axis i's units.

        The prior is a density against |P|^(-(d + 1) / 2) dP, which is dL / prod_i L_ii^i.
        """
        dim, roots = len(values), matrices.invert(self.variances)
        # Shorter for more numbers, of which there are d (d + 3) / 2.
        noise, law = noise * (dim * (dim + 3) / 4) ** -0.5, self.law(prior)
        # Pooling can hold a root tighter than the data do. The move changes a cluster's scale, so
        # the step is sized at a fixed one.
        held = law.freedom**2 / matrices.diagonal(law.rate(jnp.full(1, law.depth // 2)))
        jumps = (
            lax.rsqrt(precisions + held)[:, None] * noise[1:] * np.tri(dim, dtype=bool)[..., None]
        )
        moved = jnp.where(np.eye(dim, dtype=bool)[..., None], jnp.abs(roots + jumps), roots + jumps)
        new = self._replace(
            locations=self.locations + lax.rsqrt(precisions) * noise[0],
            variances=matrices.invert(moved),
        )
        locations, factors = self.kernels()
        moved_values = new.draw(self.nodes, matrices.apply(factors, values - locations))
        powers = jnp.arange(1, dim + 1, dtype=values.dtype)[:, None]
        ratios = matrices.diagonal(moved) / matrices.diagonal(roots)
        return new, moved_values, (ratios**powers).prod(0)

    def _statistics(self, prior: Prior, new: Self) -> tuple[Array, Array]:
        old_law, new_law = self.law(prior), new.law(prior)
        rescaled = new.variances * jnp.exp((new_law.line.log_lam - old_law.line.log_lam) / 2)
        both = old_law.variance_statistic(self.variances), new_law.variance_statistic(rescaled)
        if prior.spike is None:
            return jnp.stack(both, -2), jnp.zeros(())
        # Its measure is the one that A -> M A M' leaves alone, so a stretch has no Jacobian.
        return jnp.stack(both, -2), new_law.shape_log_density() - old_law.shape_log_density()

    def gathered(
        self, seed: Seed, realised: Realisations, prior: Prior, num_groups: int, state: State
    ) -> tuple[State, ClusterStatistics]:
        """Return the state and the clusters, after splits, merges and a draw of the shape."""
        assert isinstance(realised, JointRealisations)
        parts, nodes = realised.allocated(self.nodes)
        # At sweep 0 all the periodic moves are due.
        effects = self.effects._replace(nodes=nodes)
        state = self.into(state)._replace(sweeps=jnp.int32(0), effects=effects)
        # The sticks are integrated out by now, so no move may read the weights.
        mixture = Mixture(jnp.full_like(state.log_weights, jnp.nan), self.locations, self.variances)
        fixed = priors.with_values(prior, self.hyperparameters)
        state, _, clusters = parts.assign(seed, mixture, state, fixed)
        return state._replace(effects=state.effects._replace(nodes=None)), clusters
