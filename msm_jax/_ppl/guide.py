"""A variational guide for the densities of a model."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Delta, Normal
from numpyro.infer import init_to_median
from numpyro.infer.autoguide import AutoGuide, AutoNormal
from numpyro.infer.gibbs import latent_sample_sites

from msm_jax import _random
from msm_jax._inference import meanfield
from msm_jax._inference.meanfield import Frame
from msm_jax._ppl import sites, structure
from msm_jax._prior import Prior
from msm_jax.gibbs._observations import Observations

_GAIN = 10.0
"""Parameters are in tenths of a posterior sd, so that a usual learning rate (0.01) suits them."""


@jax.jit
def _frame(key: Array, data: Observations, prior: Prior) -> Frame:
    return meanfield.frame_around(prior, *meanfield.warm_state(_random.seed_from(key), data, prior))


def _is_density_site(site: dict[str, Any]) -> bool:
    return sites.MARK in (site.get("infer") or {})


class MSMGuide(AutoGuide):
    """Independent normals for the sites of every `msm.density`, and an autoguide for the rest.

    The densities' part starts from a short Gibbs run, with the other sites at their prior
    medians, and is scaled so that one learning rate suits all of its parameters.

    Args:
        model: A NumPyro model.
        others: Makes the guide for the other latent sites from a model that has only those, as
            `AutoNormal` or `AutoMultivariateNormal` does. With None they are left out, for another
            member of an `AutoGuideList` to cover.
        prefix: Begins the names of the parameters.
    """

    def __init__(
        self, model: Callable, *, others: Callable | None = AutoNormal, prefix: str = "msm"
    ) -> None:
        super().__init__(model, prefix=prefix)
        self._make_others = others
        self._others: Any = None
        self._parts: dict[str, tuple[Frame, Prior, dict[str, str], bool]] = {}

    def _setup_prototype(self, *args: Any, **kwargs: Any) -> None:
        key = numpyro.prng_key()
        with handlers.block():
            seeded = handlers.substitute(
                handlers.seed(self.model, key), substitute_fn=init_to_median
            )
            trace = handlers.trace(seeded).get_trace(*args, **kwargs)
        for number, (name, part) in enumerate(structure.components(trace).items()):
            if part.latent:
                frame = _frame(
                    jax.random.fold_in(key, number), structure.observations(trace, part), part.prior
                )
                self._parts[name] = frame, part.prior, part.latent, part.grouped
        if not self._parts:
            raise ValueError("The model never calls msm.density; use one of NumPyro's autoguides.")
        own = sites.density_sites(trace)
        if self._make_others is not None and set(latent_sample_sites(trace)) - set(own):
            held = handlers.substitute(self.model, {name: trace[name]["value"] for name in own})
            self._others = self._make_others(handlers.block(held, hide_fn=_is_density_site))
        self.prototype_trace = trace

    def _site_values(self, name: str, position: Array) -> tuple[dict[str, Array], Array]:
        """The values of one density's sites, and the log Jacobian of `position` to them."""
        frame, prior, names, grouped = self._parts[name]
        free, learned, log_jacobian = meanfield.place(frame, prior, position)
        values, log_scale = sites.to_values(prior, free, learned, grouped)
        return {site: values[role] for role, site in names.items()}, log_jacobian - log_scale

    def _family(self, parameters: Array) -> Any:
        return Normal(_GAIN * parameters[0], jnp.exp(_GAIN * parameters[1])).to_event(1)

    def __call__(self, *args: Any, **kwargs: Any) -> dict[str, Array]:
        if self.prototype_trace is None:
            self._setup_prototype(*args, **kwargs)
        result: dict = {} if self._others is None else dict(self._others(*args, **kwargs))
        for name, (frame, *_) in self._parts.items():
            parameters = numpyro.param(f"{self.prefix}_{name}", jnp.zeros((2, frame.size)))
            latent = f"_{self.prefix}_{name}_latent"
            position = numpyro.sample(
                latent, self._family(parameters), infer={"is_auxiliary": True}
            )
            values, log_jacobian = self._site_values(name, position)
            for site, value in values.items():
                share = Delta(value, -log_jacobian / len(values), event_dim=value.ndim)
                result[site] = numpyro.sample(site, share)
        return result

    def sample_posterior(
        self,
        rng_key: Array,
        params: dict[str, Array],
        *args: Any,
        sample_shape: tuple[int, ...] = (),
        **kwargs: Any,
    ) -> dict[str, Array]:
        """Draws of the latent sites, as `Predictive` takes them."""
        keys = jax.random.split(rng_key, len(self._parts) + 1)
        result: dict[str, Array] = {}
        if self._others is not None:
            drawn = self._others.sample_posterior(
                keys[-1], params, *args, sample_shape=sample_shape, **kwargs
            )
            # Its deterministic sites would be computed from the starting densities, so drop them.
            result = {
                name: drawn[name] for name in latent_sample_sites(self._others.prototype_trace)
            }
        for key, name in zip(keys, self._parts, strict=False):
            positions = self._family(params[f"{self.prefix}_{name}"]).sample(key, sample_shape)
            flat = positions.reshape(-1, positions.shape[-1])
            values = jax.vmap(lambda position, name=name: self._site_values(name, position)[0])(
                flat
            )
            result |= {site: x.reshape((*sample_shape, *x.shape[1:])) for site, x in values.items()}
        return result

    def median(self, params: dict[str, Array]) -> dict[str, Array]:
        """The latent sites at the centre of the guide."""
        result: dict = {} if self._others is None else dict(self._others.median(params))
        for name in self._parts:
            result |= self._site_values(name, _GAIN * params[f"{self.prefix}_{name}"][0])[0]
        return result
