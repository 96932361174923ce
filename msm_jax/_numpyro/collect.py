"""Recover the draws of one density from a finished NumPyro run."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer.gibbs import latent_sample_sites

from msm_jax._data.dataset import Dataset
from msm_jax._data.preparation import Preparation
from msm_jax._data.scaling import Scaling
from msm_jax._model import priors
from msm_jax._multivariate.data.table import JointTable
from msm_jax._multivariate.data.whitening import Frame
from msm_jax._multivariate.posterior.record import JointFit
from msm_jax._numerics.programs import unoptimised_jit
from msm_jax._numpyro import private
from msm_jax._numpyro.tracing import spaces, structure, wrappers
from msm_jax._numpyro.validation import model_values
from msm_jax._posterior.fit import Fit
from msm_jax._posterior.record import Draws, Origin


def _trace_at(mcmc: Any, values: dict[str, Any]) -> structure.Trace:
    return structure.trace_at(mcmc.sampler.model, values, *private.run_arguments(mcmc))


def samples_and_trace(mcmc: Any) -> tuple[dict[str, Array], structure.Trace]:
    """Return the draws by chain, and a trace that is good only for the model's structure."""
    if getattr(mcmc, "last_state", None) is None:
        raise ValueError("This needs a numpyro.infer.MCMC that has been run.")
    samples = mcmc.get_samples(group_by_chain=True)
    traces = []
    # Run eagerly, the model would compile each of its operations apart.
    jax.eval_shape(lambda values: traces.append(_trace_at(mcmc, values)), _first(samples))
    return samples, traces[0]


def _first(samples: dict[str, Array]) -> dict[str, np.ndarray]:
    return {site: np.asarray(x)[0, 0] for site, x in samples.items()}


def collect(mcmc: Any, name: str, loc: str | None, scale: str | None) -> Fit | JointFit:
    samples, trace = samples_and_trace(mcmc)
    lead = next(iter(samples.values())).shape[:2]
    found = structure.components(trace)
    if name not in found:
        raise ValueError(f"The model has no density {name!r}; it has {list(found) or 'none'}.")
    if missing := sorted(
        set(found[name].latent.values()) & set(latent_sample_sites(trace)) - set(samples)
    ):
        raise ValueError(f"The run did not keep the sites {missing}, which define the density.")
    event = spaces.of(found[name].record).event
    shifts, factors = (_units(samples, *x, lead, event) for x in ((loc, 0.0), (scale, 1.0)))
    if not (factors > 0).all():
        raise ValueError(f"scale={scale!r} must name a site that is always positive.")

    def draw_of(values: dict[str, Array]) -> Draws:
        component = structure.components(_trace_at(mcmc, values))[name]
        assert component.record.mixture is not None
        log_weights, locations, variances = component.record.mixture
        learned = {
            role: component.record.values[role] for role in priors.hyperpriors(component.prior)
        }
        return Draws(jnp.atleast_2d(log_weights), locations, variances, learned)

    users: list[str] = []

    @unoptimised_jit
    def first_prior(values: dict[str, Array]) -> priors.Prior:
        trace = _trace_at(mcmc, values)
        part = structure.components(trace)[name]
        users.extend(
            site["name"]
            for site in trace.values()
            if site["type"] == "sample" and wrappers.source_of(site["fn"], {name: part.record})
        )
        return part.prior

    flat = {site: np.asarray(x).reshape(-1, *x.shape[2:]) for site, x in samples.items()}
    draws = jax.tree.map(
        lambda x: np.asarray(x).reshape(lead + x.shape[1:]),
        jax.jit(lambda x: lax.map(draw_of, x))(flat),
    )
    prior = priors.from_json(priors.to_json(first_prior(_first(samples))))
    _warn_if_far(name, users, prior, draws)
    prior, origin = prior.replace(depth=priors.depth_of(prior)), Origin("mcmc", mcmc.thinning)
    if event:
        draws, table = _framed(draws, shifts, factors)
        return JointFit(draws, prior, table, origin)
    draws, data = _scaled(draws, shifts, factors, found[name].record.num_groups)
    return Fit(draws, prior, data, origin)


def _scaled(
    draws: Draws, shifts: np.ndarray, factors: np.ndarray, count: int | None
) -> tuple[Draws, Dataset]:
    # Stored draws stay near unit scale, and the typical shift and factor become the scaling.
    scaling = Scaling(float(np.median(shifts)), float(np.median(factors)))
    shifts, factors = scaling.standardise(shifts)[..., None], factors[..., None] / scaling.scale
    draws = draws._replace(
        locations=(shifts + factors * draws.locations).astype(draws.locations.dtype),
        variances=(factors**2 * draws.variances).astype(draws.variances.dtype),
    )
    labels = tuple(range(count)) if count else None
    return draws, Dataset.without_rows(Preparation(scaling), labels=labels)


def _framed(draws: Draws, shifts: np.ndarray, factors: np.ndarray) -> tuple[Draws, JointTable]:
    """Return `_scaled`, for shifts and factors of shape (chains, draws, d)."""
    dim, dtype = shifts.shape[-1], draws.locations.dtype
    frame = Frame(np.median(shifts, (0, 1)), np.median(factors, (0, 1)), np.eye(dim))
    shifts, factors = frame.whiten(shifts)[..., None], (factors / frame.scales)[..., None]
    draws = draws._replace(
        locations=(shifts + factors * draws.locations).astype(dtype),
        variances=(draws.variances / factors[:, :, None]).astype(dtype),
    )
    return draws, JointTable.without_rows(frame)


def _warn_if_far(name: str, sites: list[str], prior: priors.Prior, draws: Draws) -> None:
    """Warn of a density far outside its prior, which only our kernel sees before a run."""
    heaviest = np.argmax(draws.log_weights[:, :, 0], -1)[..., None]
    by_axis = draws.locations.reshape(*heaviest.shape[:2], -1, draws.locations.shape[-1])
    medians = np.median(np.take_along_axis(by_axis, heaviest[..., None], -1), (0, 1, 3))
    centre, spread = priors.centre_and_spread(prior)
    median = medians[np.argmax(abs(medians - centre))]
    if abs(median - centre) > 2 * model_values.FARTHEST * spread:
        model_values.warn_far(name, sites, prior, f"the fitted density lies near {median:.3g}")


def _units(
    samples: dict[str, Array],
    site: str | None,
    default: float,
    lead: tuple[int, ...],
    event: tuple[int, ...],
) -> np.ndarray:
    """Return the draws of a site that gives a loc or a scale; (*lead, *event)."""
    if site is None:
        return np.full(lead + event, default)
    suited = [name for name, x in samples.items() if x.shape in (lead, lead + event)]
    if site not in suited:
        what = (
            f"scalar site of the run, or one of shape {event}"
            if event
            else "scalar site of the run"
        )
        raise ValueError(f"{site!r} is not a {what}; those are {suited}.")
    values = np.asarray(samples[site], np.float64)
    return np.broadcast_to(values.reshape(lead + (-1,) * len(event)), lead + event)
