"""Random-walk Metropolis steps for the learned hyperparameters, in unconstrained coordinates.

The sticks and the empty nodes are integrated out, which is valid as they are drawn afresh next.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int
from numpyro.distributions import biject_to

from msm_jax._model import priors
from msm_jax._model.priors import Prior
from msm_jax._numerics import variates
from msm_jax._numerics.variates import Seed
from msm_jax.gibbs._parts import AbstractParts
from msm_jax.gibbs._state import Extra

_STEPS = 2

_BLOCKS = (("alpha", "delta", "concentration"), ("beta",), ("k", "lam", "decay", "spike"))
"""Independent given the clusters, so each is accepted on its own in the same pass."""


def update_hyperparameters(
    seed: Seed,
    parts: AbstractParts[Any, Extra],
    prior: Prior,
    values: dict[str, Float[Array, ""]],
    count: Int[Array, "G K"],
    variances: Float[Array, "... K"],
    effects: Extra,
) -> dict[str, Float[Array, ""]]:
    """Draw new values, given the (G, K) counts and the variances of the occupied nodes."""
    laws = priors.hyperpriors(prior)
    if not laws:
        return values
    transforms = {name: biject_to(law.support) for name, law in laws.items()}
    block_of = {name: block for block, names in enumerate(_BLOCKS) for name in names}
    blocks = jnp.array([block_of[name] for name in laws])
    log_marginals = parts.weights.log_marginals(count)
    occupied, present = count.sum(0) > 0, priors.with_values(prior, values)
    statistic = parts.kernel_law(present, effects).variance_statistic(variances)

    def constrain(free: Array) -> dict[str, Array]:
        return {name: transforms[name](free[i]) for i, name in enumerate(laws)}

    def log_targets(free: Array) -> Array:
        candidate = constrain(free)
        fixed = priors.with_values(prior, candidate)
        kernels = parts.kernel_law(fixed, effects)
        densities = kernels.variance_log_kernel(statistic) + kernels.variance_log_normaliser()
        targets = [*log_marginals(fixed), jnp.where(occupied, densities, 0).sum()]
        if "spike" in laws:
            targets[block_of["spike"]] += kernels.shape_log_density()
        for i, (name, law) in enumerate(laws.items()):
            jacobian = transforms[name].log_abs_det_jacobian(free[i], candidate[name])
            targets[block_of[name]] += law.log_prob(candidate[name]) + jacobian
        return jnp.stack(targets)

    size = len(laws)
    u = variates.uniform(seed, (_STEPS + 1, 2 * size + len(_BLOCKS)), variances.dtype)
    jumps = variates.log_uniform_between(u[:, :size], 0.08, 2) * variates.to_normal(
        u[:, size : 2 * size]
    )

    def step(turn: Array, current: tuple[Array, Array]) -> tuple[Array, Array]:
        # Turn 0 stays put, to evaluate the targets without a second copy of their code.
        free = current[0] + jnp.where(turn > 0, jumps[turn], 0)
        targets = log_targets(free)
        accept = jnp.log(u[turn, 2 * size :]) < targets - current[1]
        return jnp.where(accept[blocks], free, current[0]), jnp.where(accept, targets, current[1])

    free = jnp.stack([transforms[name].inv(values[name]) for name in laws])
    start = free, jnp.full(len(_BLOCKS), -jnp.inf, free.dtype)
    return constrain(lax.fori_loop(0, _STEPS + 1, step, start)[0])
