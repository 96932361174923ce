"""What a chain learns of a model at its start and in its warm-up. None of it changes the target."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from msm_jax._numpyro.moves import ridge
from msm_jax._numpyro.moves.latents import Attribution
from msm_jax._numpyro.moves.ridge import Ridges
from msm_jax._numpyro.tracing.model import ModelLayout, Values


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
        """Return `information` on the density's present scale, which only `held` affects."""
        stretch = self.log_stretch(density, position)
        return jnp.maximum(self.information[density], 0) * jnp.exp(-2 * stretch)

    def held(self, layout: ModelLayout) -> dict[str, Array]:
        """Return the coordinates of the small sites that the ridge moves alone change."""
        flags = {name: jnp.zeros(layout.shapes[name], bool) for name in layout.small}
        for ridges in self.ridges.values():
            flags |= {
                name: flags[name] | (x != 0).reshape(-1, *flags[name].shape).any(0)
                for name, x in ridges.gauge.items()
            }
        return flags
