"""A variational guide for the densities of a model."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Delta, Normal
from numpyro.infer import init_to_uniform, init_to_value
from numpyro.infer.autoguide import AutoGuide, AutoNormal
from numpyro.infer.gibbs import latent_sample_sites

from msm_jax._inference import meanfield
from msm_jax._inference.meanfield import Preconditioner
from msm_jax._model.priors import Prior
from msm_jax._numerics import checks, variates
from msm_jax._numpyro.distributions import sites
from msm_jax._numpyro.initialisation.first_state import Starter, StartProgram
from msm_jax._numpyro.moves.nuts import Nuts
from msm_jax._numpyro.tracing import structure
from msm_jax._numpyro.validation import model_form, model_values
from msm_jax.gibbs._parts import Parts

_GAIN = 10.0
"""Parameters are in tenths of a posterior sd, so that a usual learning rate (0.01) suits them."""


@jax.jit
def _frame(key: Array, parts: Parts, prior: Prior) -> Preconditioner:
    warm = meanfield.warm_state(variates.seed_from(key), parts, prior)
    return meanfield.preconditioner_at(prior, *warm)


class MSMGuide(AutoGuide):
    """A guide with independent normals for every `msm.density`, and an autoguide for the rest.

    The other sites start where `MSMGibbs` would start them, unless their guide has a start of its
    own. The densities' part starts from a short Gibbs run there, and is scaled so that one
    learning rate suits all of its parameters.

    Args:
        model: A NumPyro model.
        others: Makes the guide for the other latent sites from a model that has only those, as
            `AutoNormal` or `AutoMultivariateNormal` does. With None they are left out, for another
            member of an `AutoGuideList` to cover.
        prefix: Begins the names of the parameters.

    Examples:
        >>> import msm_jax as msm, numpyro
        >>> def model(y):
        ...     numpyro.sample("y", msm.density("law").affine(20.0, 5.0), obs=y)
        >>> guide, adam = msm.MSMGuide(model), numpyro.optim.Adam(0.01)
        >>> svi = numpyro.infer.SVI(model, guide, adam, numpyro.infer.Trace_ELBO())
        >>> result = svi.run(jax.random.key(0), 200, msm.datasets.galaxy(), progress_bar=False)
        >>> guide.median(result.params)["law_alpha"].shape
        ()
    """

    def __init__(
        self, model: Callable, *, others: Callable | None = AutoNormal, prefix: str = "msm"
    ) -> None:
        super().__init__(model, prefix=prefix)
        self._make_others = others
        self._others: Any = None
        self._parts: dict[str, tuple[Preconditioner, Prior, dict[str, str], bool]] = {}

    def _setup_prototype(self, *args: Any, **kwargs: Any) -> None:
        key, function = numpyro.prng_key(), partial(self.model, *args, **kwargs)
        with handlers.block():
            layout, _ = model_form.layout_of(function)
            for name, density in layout.densities.items():
                if density.space.event:
                    raise ValueError(
                        f"MSMGuide covers densities of one variable, but {name!r} has "
                        f"dim={density.space.dim}. Use MSMGibbs, or one of NumPyro's autoguides."
                    )
            start = Starter(StartProgram(lambda: function, layout, Nuts({}, 0))).free(key)
            trace = structure.trace_at(function, start.own | start.at.values, (), {})
        if not checks.is_traced(start):
            at = jax.device_get(start.at)
            model_values.check_data(layout, at)
            model_values.warn_of_records(layout, at)
        for number, (name, density) in enumerate(layout.densities.items()):
            parts = start.at.realisations[name].parts(density.num_groups)
            prior = start.at.priors[name]
            preconditioner = _frame(jax.random.fold_in(key, number), parts, prior)
            self._parts[name] = preconditioner, prior, density.own, density.space.grouped
        if not self._parts:
            raise ValueError("The model never calls msm.density; use one of NumPyro's autoguides.")
        if self._make_others is not None and set(latent_sample_sites(trace)) - set(start.own):
            held = handlers.substitute(self.model, start.own)
            self._others = self._make_others(handlers.block(held, hide=list(start.own)))
            if getattr(self._others, "init_loc_fn", None) is init_to_uniform:
                self._others.init_loc_fn = init_to_value(values=start.at.values)
        # `AutoGuideList` refuses a member that shows deterministic sites.
        self.prototype_trace = {n: s for n, s in trace.items() if s["type"] != "deterministic"}

    def _site_values(self, name: str, position: Array) -> tuple[dict[str, Array], Array]:
        """Return one density's site values, and the log Jacobian of `position` to them."""
        preconditioner, prior, names, grouped = self._parts[name]
        free, learned, log_jacobian = meanfield.place(preconditioner, prior, position)
        values, log_scale = sites.to_values(prior, free, learned, grouped)
        return {site: values[role] for role, site in names.items()}, log_jacobian - log_scale

    def _latent_part(self, others: dict[str, Array]) -> dict[str, Array]:
        # The other guide computes its deterministic sites from the starting densities.
        return {name: others[name] for name in latent_sample_sites(self._others.prototype_trace)}

    def _family(self, parameters: Array) -> Any:
        return Normal(_GAIN * parameters[0], jnp.exp(_GAIN * parameters[1])).to_event(1)

    def __call__(self, *args: Any, **kwargs: Any) -> dict[str, Array]:
        if self.prototype_trace is None:
            self._setup_prototype(*args, **kwargs)
        result: dict = {} if self._others is None else dict(self._others(*args, **kwargs))
        for name, (preconditioner, *_) in self._parts.items():
            parameters = numpyro.param(f"{self.prefix}_{name}", jnp.zeros((2, preconditioner.size)))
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
        """Draw the latent sites, as `Predictive` takes them."""
        keys = jax.random.split(rng_key, len(self._parts) + 1)
        result: dict[str, Array] = {}
        if self._others is not None:
            result = self._latent_part(
                self._others.sample_posterior(
                    keys[-1], params, *args, sample_shape=sample_shape, **kwargs
                )
            )
        for key, name in zip(keys, self._parts, strict=False):
            positions = self._family(params[f"{self.prefix}_{name}"]).sample(key, sample_shape)
            flat = positions.reshape(-1, positions.shape[-1])
            values = jax.vmap(lambda position, name=name: self._site_values(name, position)[0])(
                flat
            )
            result |= {site: x.reshape((*sample_shape, *x.shape[1:])) for site, x in values.items()}
        return result

    def median(self, params: dict[str, Array]) -> dict[str, Array]:
        """Return the latent sites at the centre of the guide."""
        result: dict = (
            {} if self._others is None else self._latent_part(self._others.median(params))
        )
        for name in self._parts:
            result |= self._site_values(name, _GAIN * params[f"{self.prefix}_{name}"][0])[0]
        return result
