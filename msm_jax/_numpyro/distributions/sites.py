"""The prior as ordinary NumPyro sites, and the passage between their values and a sweep's state."""

from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from typing import Any, Literal, overload

import jax
import jax.numpy as jnp
import numpyro
from jax import Array, lax
from numpyro.distributions import Distribution, constraints

from msm_jax._model import coordinates, mixture, presets, priors, sticks
from msm_jax._model.coordinates import Free
from msm_jax._model.kernel_prior import KernelPrior
from msm_jax._model.mixture import Mixture
from msm_jax._model.priors import Prior, cast
from msm_jax._multivariate.model.joint_prior import MAX_COLUMNS
from msm_jax._numerics import binary_tree, checks, variates
from msm_jax._numpyro.distributions import joint_sites
from msm_jax._numpyro.distributions.joint_mixture import JointMixture
from msm_jax._numpyro.distributions.mixture import MultiscaleMixture
from msm_jax.gibbs._state import State

Center = Literal["mean"] | float | None

MARK = "msm_jax"
"""The key, in a site's `infer`, of its (`DensityRecord`, role)."""

_NEEDS_A_MODEL = (
    "msm.density must run in a model that NumPyro has seeded: under MCMC, SVI, Predictive or "
    "`with numpyro.handlers.seed(rng_seed=0)`. To fit a column of numbers, use msm.fit."
)


@dataclass(eq=False)
class DensityRecord:
    """One call of `density` leaves this in a trace, for our kernel and our guide to find."""

    prior: Prior
    num_groups: int | None
    dim: int | None = None
    values: dict[str, Array] = field(default_factory=dict)
    """By role, what `numpyro.sample` returned. A handler may make it differ from the site's."""
    mixture: Mixture | None = None
    centring: tuple[Any, Any] = 0.0, 1.0
    """The loc and scale that `center` and `unit_variance` give the mixture."""
    listener: Any = None
    """Whoever traces the model may set this at the first site, to follow the law's uses."""


class _Coordinate(Distribution):
    """The prior of one field of `Free`, standardised, at given hyperparameters.

    It is jitted because NumPyro runs a model eagerly several times before it compiles it.
    """

    support = constraints.real_vector
    pytree_data_fields = ("fixed",)
    pytree_aux_fields = ("role",)

    def __init__(self, fixed: Prior, role: str, batch_shape: tuple[int, ...]) -> None:
        self.fixed, self.role = fixed, role
        size = binary_tree.num_nodes(priors.depth_of(fixed))
        super().__init__(batch_shape, (size // 2 if role in ("stop", "right") else size,))

    def _gamma_shapes(self) -> tuple[Array | None, Array]:
        # Each coordinate but the location is the log of a ratio of gamma variates.
        (a, b, c, d), law = priors.stick_shapes(self.fixed), priors.kernel_prior(self.fixed)
        return {"stop": (a, b), "right": (c, d), "variance": (law.spike, law.k)}[self.role]

    @partial(jax.jit, static_argnames="sample_shape")
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        seed, shape = variates.seed_from(key), self.shape(sample_shape)
        if self.role == "location":
            law = priors.kernel_prior(self.fixed)
            u = variates.uniform(seed, shape, law.centre.dtype)
            return coordinates.from_locations(law, law.locations_at(u))
        top, bottom = self._gamma_shapes()
        shapes = jnp.stack([jnp.broadcast_to(x, shape) for x in (bottom, top) if x is not None])
        gammas = variates.log_gamma(seed, shapes)
        mean, sd = coordinates.log_ratio_moments(top, bottom)
        return (gammas[1:].sum(0) - gammas[0] - mean) / sd

    @jax.jit
    def log_prob(self, value: Array) -> Array:
        if self.role == "location":
            terms = coordinates.location_log_density(priors.kernel_prior(self.fixed), value)
        else:
            top, bottom = self._gamma_shapes()
            mean, sd = coordinates.log_ratio_moments(top, bottom)
            terms = coordinates.log_ratio_log_density(mean + sd * value, top, bottom) + jnp.log(sd)
        return terms.sum(-1) + jnp.zeros(self.batch_shape, terms.dtype)


def _unstandardise(fixed: Prior, values: dict[str, Array]) -> Free:
    shift, scale = coordinates.standardisation(fixed)
    return Free(
        *(m + s * values[role] for role, m, s in zip(Free._fields, shift, scale, strict=True))
    )


@jax.jit
def _mixture(fixed: Prior, values: dict[str, Array]) -> Mixture:
    return coordinates.to_mixture(fixed, _unstandardise(fixed, values))


def to_logits(fixed: Prior, values: dict[str, Array]) -> tuple[Array, Array]:
    """Return the logits of the sticks from the values of their sites."""
    shift, scale = coordinates.standardisation(fixed)
    return shift.stop + scale.stop * values["stop"], shift.right + scale.right * values["right"]


def from_logits(fixed: Prior, stop: Array, right: Array) -> dict[str, Array]:
    shift, scale = coordinates.standardisation(fixed)
    return {"stop": (stop - shift.stop) / scale.stop, "right": (right - shift.right) / scale.right}


@jax.jit
def _joint_mixture(fixed: Prior, values: dict[str, Array]) -> Mixture:
    law = joint_sites.law_at(fixed, len(values["location"]), values)
    log_weights = sticks.log_weights(*to_logits(fixed, values))
    return Mixture(log_weights, *joint_sites.to_kernels(law, values))


@partial(jax.jit, static_argnames=("center", "unit_variance"))
def _centring(drawn: Mixture, center: Center, unit_variance: bool) -> tuple[Array, Array]:
    """Return the loc and scale that take the mixture's centre to 0, and its variance to 1."""
    scale = lax.rsqrt(mixture.variance(drawn)) if unit_variance else jnp.ones(())
    if center is None:
        return jnp.zeros(()), scale
    middle = mixture.mean(drawn) if center == "mean" else mixture.quantile(drawn, center)
    return -scale * middle, scale


def _checked_center(center: Any) -> Center:
    if center is None:
        return None
    if isinstance(center, str) and center == "mean":
        return "mean"
    if isinstance(center, Real) and 0 < float(center) < 1:
        return float(center)
    raise ValueError(
        "center must be None, 'mean', or the level of a quantile between 0 and 1, such as 0.5 for "
        f"the median, but got {center!r}."
    )


def _default_prior(dim: int | None, by_moments: bool) -> Prior:
    if dim is not None:
        return Prior.joint()
    # An intercept or a scale mixes better against a density of few kernels. A moment would follow
    # the far, wide kernels of a heavy-tailed prior.
    return Prior(**presets.sparser_sticks(), **presets.lighter_tails() if by_moments else {})


def _checked_dim(dim: int, num_groups: int | None) -> int:
    if not 2 <= checks.integer("dim", dim, minimum=1) <= MAX_COLUMNS:
        raise ValueError(
            f"dim must be from 2 to {MAX_COLUMNS}, but got {dim}. For one variable, leave it out."
        )
    if num_groups is not None:
        raise ValueError(
            f"A density with dim={dim} cannot have num_groups. Make one density for each group."
        )
    return int(dim)


@overload
def density(
    name: str,
    prior: Prior | None = None,
    *,
    num_groups: int | None = None,
    dim: None = None,
    center: Center = None,
    unit_variance: bool = False,
) -> MultiscaleMixture: ...


@overload
def density(
    name: str, prior: Prior | None = None, *, num_groups: None = None, dim: int
) -> JointMixture: ...


def density(
    name: str,
    prior: Prior | None = None,
    *,
    num_groups: int | None = None,
    dim: int | None = None,
    center: Center = None,
    unit_variance: bool = False,
) -> MultiscaleMixture | JointMixture:
    """Put an unknown density into a NumPyro model, and return it as a distribution.

    It adds the latent sites `{name}_stop`, `{name}_right`, `{name}_location` and
    `{name}_variance`, and one such as `{name}_alpha` for each learned hyperparameter. The prior
    suits values of about mean 0 and sd 1; use `affine` for other units.

    A free density can stand in for an intercept and a scale. To identify those, `center="mean"`
    shifts each draw of the density to mean 0, `center=0.9` shifts that quantile to 0, and
    `unit_variance=True` divides it by its sd.

    With `num_groups`, the result has that batch shape: each group has its own weights over shared
    kernels, is centred on its own, and `select` gives each observation its group's law.

    With `dim`, from 2 to 20, it is the joint density of that many variables, with event shape
    (dim,) and the prior of `fit_joint`. Unless `spike` is None, that adds the sites `{name}_shape`
    and `{name}_pooling`. Such a law has `affine`, but no groups, centring, cdf or censoring.

    Raises:
        ValueError: If it is called inside a plate, or `dim` comes with another keyword.

    Examples:
        >>> with numpyro.handlers.seed(rng_seed=0):
        ...     density("errors", Prior(depth=3), num_groups=2).batch_shape
        (2,)
        >>> with numpyro.handlers.seed(rng_seed=0):
        ...     round(float(density("errors", center=0.9).cdf(0.0)), 3)
        0.9
    """
    center = _checked_center(center)
    if not isinstance(unit_variance, bool):
        raise TypeError(f"unit_variance must be True or False, but got {unit_variance!r}.")
    identified = center is not None or unit_variance
    if identified and dim is not None:
        raise ValueError("center and unit_variance are for a density of one variable, without dim.")
    if prior is None:
        prior = _default_prior(dim, center == "mean" or unit_variance)
    prior = cast(priors.single(prior), jnp.result_type(float))
    priors.require_plain(
        prior, "msm.density" + " with dim=" * (dim is not None), any_base=dim is None
    )
    groups = () if num_groups is None else (checks.integer("num_groups", num_groups, minimum=1),)
    record = DensityRecord(
        prior, num_groups, None if dim is None else _checked_dim(dim, num_groups)
    )

    def sample(role: str, law: Distribution) -> Array:
        try:
            value = numpyro.sample(f"{name}_{role}", law, infer={MARK: (record, role)})
        except (AssertionError, TypeError) as error:
            # Without a key NumPyro fails with no message, and it offers no way to ask beforehand.
            error.add_note(_NEEDS_A_MODEL)
            raise
        if jnp.shape(value) != law.shape():
            raise ValueError(
                f"The site {name}_{role} has shape {jnp.shape(value)}, not {law.shape()}. Call "
                "msm.density outside any plate; for a density in each group, pass num_groups=."
            )
        record.values[role] = value
        return value

    learned = {role: sample(role, law) for role, law in priors.hyperpriors(prior).items()}
    fixed = priors.with_values(prior, learned)
    if record.dim is not None:
        values = {role: sample(role, _Coordinate(fixed, role, ())) for role in ("stop", "right")}
        values |= joint_sites.sample(sample, fixed, record.dim)
        record.mixture = _joint_mixture(fixed, values)
        return JointMixture(*record.mixture, _listener=record.listener)
    batches = Free(groups, groups, (), ())  # type: ignore[arg-type]
    values = {
        role: sample(role, _Coordinate(fixed, role, batch).to_event(len(batch)))
        for role, batch in batches._asdict().items()
    }
    record.mixture = _mixture(fixed, values)
    if identified:
        record.centring = _centring(record.mixture, center, unit_variance)
    (loc, scale), group = record.centring, jnp.arange(*groups) if groups else None
    return MultiscaleMixture(
        *record.mixture, loc=loc, scale=scale, _group=group, _listener=record.listener
    )


def density_sites(model_trace: dict[str, Any]) -> list[str]:
    """Name the latent sites that `density` added to a trace.

    Pass this function as the sites of an `MSMGibbs` block in NumPyro's `Gibbs`.

    Examples:
        >>> model = numpyro.handlers.seed(lambda: density("errors", Prior.paper(depth=3)), 0)
        >>> sorted(density_sites(numpyro.handlers.trace(model).get_trace()))
        ['errors_location', 'errors_right', 'errors_stop', 'errors_variance']
    """
    marked = (site for site in model_trace.values() if MARK in (site.get("infer") or {}))
    return [site["name"] for site in marked if not site["is_observed"]]


def to_state(prior: Prior, values: dict[str, Array], sweeps: Array) -> State:
    """Return a sweep's state from the values of the sites, by role."""
    learned = {name: values[name] for name in priors.hyperpriors(prior)}
    fixed = priors.with_values(prior, learned)
    free, law = _unstandardise(fixed, values), priors.kernel_prior(fixed)
    _, locations, variances = coordinates.to_mixture(fixed, free)
    logits = jnp.atleast_2d(free.stop), jnp.atleast_2d(free.right)
    return State(*logits, jnp.clip(locations, *law.cells()), variances, learned, sweeps)


def free_of(law: KernelPrior, state: State) -> Free:
    places = coordinates.from_locations(law, state.locations)
    return Free(state.stop, state.right, places, jnp.log(state.variances))


def to_values(
    prior: Prior, free: Free, learned: dict[str, Array], grouped: bool
) -> tuple[dict[str, Array], Array]:
    """Return the sites' values by role, and the log Jacobian of `free` with respect to them."""
    shift, scale = coordinates.standardisation(priors.with_values(prior, learned))
    if not grouped:
        free = free._replace(stop=free.stop[0], right=free.right[0])
    parts = list(zip(Free._fields, free, shift, scale, strict=True))
    log_jacobian = jnp.stack(
        [jnp.broadcast_to(jnp.log(s), x.shape).sum() for _, x, _, s in parts]
    ).sum()
    return {role: (x - m) / s for role, x, m, s in parts} | learned, log_jacobian
