"""A density between its allocation and its renewal, where only the occupied nodes matter."""

from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from msm_jax._model import priors
from msm_jax._model.priors import Prior
from msm_jax._ppl.uses import Use
from msm_jax.gibbs import _reseat, _weights

Tree = TypeVar("Tree")


class Seating(NamedTuple):
    nodes: Array
    """(n,) of the values in the density's use."""
    locations: Array
    variances: Array
    hyperparameters: dict[str, Array]

    def kernels(self) -> tuple[Array, Array]:
        """The location and variance of each value's kernel."""
        return self.locations[self.nodes], self.variances[self.nodes]

    def relocated(
        self, seed: Array, use: Use, prior: Prior, num_groups: int, priority: Array, new: Self
    ) -> tuple[Self, Array]:
        """The clusters with the kernels of `new`, and the log ratio, as `relocate` gives them.

        A new `lam` must scale with all the variances, which leaves their prior as it was.
        """
        size = len(self.locations)
        cells = jnp.where(use.present, use.group * size + self.nodes, -1)
        counts = jax.ops.segment_sum(jnp.ones_like(cells), cells, num_groups * size)
        fixed = priors.with_values(prior, self.hyperparameters)
        new_lam = priors.with_values(prior, new.hyperparameters).lam
        seats, log_ratio = _reseat.relocate(
            seed,
            counts.reshape(-1, size),
            _weights.choose(num_groups).law(fixed),
            priors.kernel_prior(fixed),
            priority,
            jnp.stack([self.locations, new.locations]),
            jnp.log(jnp.stack([self.variances, new.variances * (fixed.lam / new_lam)])),
        )
        moved = new._replace(
            nodes=jnp.minimum(seats[self.nodes], size - 1),
            locations=self.locations.at[seats].set(new.locations, mode="drop"),
            variances=self.variances.at[seats].set(new.variances, mode="drop"),
        )
        return moved, log_ratio

    def sharpness(self, use: Use) -> Array:
        """The mean log ratio of the values' sd to the sds of their kernels; 0 for a single hump."""
        spread = jnp.var(use.points(), where=use.present)
        ratios = jnp.log(spread / self.kernels()[1])
        return jnp.nan_to_num(ratios.mean(where=use.present) / 2, neginf=0, posinf=0)

    def occupied(self, use: Use) -> Array:
        flags = jnp.zeros(len(self.locations), bool)
        return flags.at[jnp.where(use.present, self.nodes, len(flags))].set(True, mode="drop")


def either(flag: Array, new: Tree, old: Tree) -> Tree:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), new, old)
