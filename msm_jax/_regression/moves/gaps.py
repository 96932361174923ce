"""Missing covariates: each row holds one of its completions, and moves among them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from msm_jax._numerics import variates
from msm_jax._numerics.variates import Seed
from msm_jax._regression.model.spike_and_slab import Columns, Design


class Completions(NamedTuple):
    """C equally likely sets of columns for each of n rows. A row with no gap has one, C times."""

    columns: Any
    """(n, C, P)."""
    own: Any
    """(Q,): the place of each of a kernel's own columns among those. Padding points past them."""

    def design(self, design: Design, chosen: Array) -> Design:
        """Return the design in which each row has its `chosen` (n,) completion."""
        shared = self.columns[jnp.arange(len(chosen)), chosen]
        own = shared.at[:, self.own].get(mode="fill", fill_value=0)
        return design._replace(shared=Columns(shared.T, shared), own=Columns(own.T, own))


def update(
    seed: Seed, count: int, chosen: Array, log_likelihood: Callable[[Array], Array]
) -> Array:
    """Make a Metropolis step for every row, proposed uniformly among its `count` completions."""
    u = variates.uniform(seed, (2, len(chosen)), jnp.float32)
    proposed = jnp.minimum((u[0] * count).astype(chosen.dtype), count - 1)
    accept = jnp.log(u[1]) < log_likelihood(proposed) - log_likelihood(chosen)
    return jnp.where(accept, proposed, chosen)
