"""What a chain learns of a model at its start and in its warm-up. None of it changes the target."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from msm_jax._ppl import latents, ridge, start
from msm_jax._ppl.latents import Attribution
from msm_jax._ppl.model import Layout, Model, Values
from msm_jax._ppl.ridge import Ridges


class Tuning(NamedTuple):
    reference: Values
    """A position in the bulk of the posterior."""
    whitening: Array
    """(p, p), from NUTS's coordinates to those of the small sites."""
    units: Values
    """The same, element by element, for the other sites."""
    ridges: dict[str, Ridges]
    information: Values
    """For each density with latent draws, their likelihood's curvature at the reference."""
    attributions: list[Attribution]
    """For each block of latent draws."""

    def log_stretch(self, density: str, position: Values) -> Array:
        if density not in self.ridges:
            return jnp.zeros(())
        return ridge.stretch_since(self.ridges[density], self.reference, position)

    def curvatures(self, density: str, position: Values) -> Array:
        """`information` on the density's present scale. Of `position`, only `held` matters."""
        stretch = self.log_stretch(density, position)
        return jnp.maximum(self.information[density], 0) * jnp.exp(-2 * stretch)

    def held(self, layout: Layout) -> dict[str, Array]:
        """The coordinates of the small sites that the ridge moves alone change."""
        flags = {name: jnp.zeros(layout.shapes[name], bool) for name in layout.small}
        for ridges in self.ridges.values():
            flags |= {
                name: flags[name] | (x != 0).reshape(-1, *flags[name].shape).any(0)
                for name, x in ridges.gauge.items()
            }
        return flags


def first_tuning(
    model: Model, position: Values, curvature: start.Curvature
) -> tuple[Tuning, dict[str, Values]]:
    """With the directions of each density's ridges."""
    layout, at = model.layout, model.read(position)
    names = layout.woven if ridge.can_move(layout) else []
    found = {name: ridge.find(model, at, name) for name in names}
    information = {}
    for name, shares in start.prior_shares(model, at, curvature.diagonal).items():
        spread = start.centre_and_spread(at.priors[name])[1]
        information[name] = jnp.where(shares > 0, 1 / shares - 1, 0) / spread**2
    ridges = {name: pair[0] for name, pair in found.items()}
    owners = [latents.attribute(model, block, at) for block in latents.blocks_of(layout)]
    units = start.units_of(curvature)
    tuning = Tuning(position, curvature.joint, units, ridges, information, owners)
    free = ~ravel_pytree(tuning.held(layout))[0].astype(bool)
    tuning = tuning._replace(whitening=start.whitening(curvature.joint, free))
    return tuning, {name: pair[1] for name, pair in found.items()}
