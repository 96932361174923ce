"""What the start teaches a chain about its moves."""

import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from msm_jax._model import priors
from msm_jax._numpyro.initialisation import newton
from msm_jax._numpyro.moves import latents, ridge
from msm_jax._numpyro.moves.tuning import Tuning
from msm_jax._numpyro.tracing.model import Model, Values


def first_tuning(
    model: Model, position: Values, curvature: newton.Curvature
) -> tuple[Tuning, dict[str, Values]]:
    """Return the first tuning, and the directions of each density's ridges."""
    layout, at = model.layout, model.read(position)
    names = layout.direct if ridge.can_move(layout) else []
    found = {name: ridge.find(model, at, name) for name in names}
    information = {}
    for name, shares in newton.prior_shares(model, at, curvature.diagonal).items():
        spread = priors.centre_and_spread(at.priors[name])[1]
        information[name] = jnp.where(shares > 0, 1 / shares - 1, 0) / spread**2
    ridges = {name: pair[0] for name, pair in found.items()}
    owners = [latents.attribute(model, block, at) for block in latents.blocks_of(layout)]
    units = newton.units_of(curvature)
    tuning = Tuning(position, curvature.dense, units, ridges, information, owners)
    free = ~ravel_pytree(tuning.held(layout))[0].astype(bool)
    tuning = tuning._replace(whitening=newton.whitening(curvature.dense, free))
    return tuning, {name: pair[1] for name, pair in found.items()}
