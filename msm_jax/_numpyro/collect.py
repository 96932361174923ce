"""Recover the draws of one density from a finished NumPyro run."""

import math
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions.transforms import ExpTransform, SigmoidTransform
from numpyro.infer.gibbs import latent_sample_sites

from msm_jax._data.dataset import Dataset
from msm_jax._data.preparation import Preparation
from msm_jax._data.preparing import evidence
from msm_jax._data.reading import inputs
from msm_jax._data.scaling import Scaling
from msm_jax._data.transform import WHOLE_LINE, Transform
from msm_jax._model import priors
from msm_jax._multivariate.data.table import JointTable
from msm_jax._multivariate.data.whitening import Frame
from msm_jax._multivariate.posterior.record import JointFit
from msm_jax._numerics import checks
from msm_jax._numpyro import private
from msm_jax._numpyro.tracing import structure, units
from msm_jax._numpyro.tracing.units import Units, Usage
from msm_jax._numpyro.validation import model_values
from msm_jax._posterior.fit import Fit
from msm_jax._posterior.record import Draws, Origin

_AVERAGED = "at the average loc and scale of the model's rows"
_KINDS: dict[tuple[type, ...], str] = {(ExpTransform,): "log", (SigmoidTransform,): "logit"}

_TAMED, _REACH = 1e-3, 0.3
"""The upper tail past which an exponential goes on along its tangent, and `Transform.reach`."""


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


def collect_and_say(mcmc: Any, name: str, loc: Any, scale: Any) -> Fit | JointFit:
    fit = collect(mcmc, name, loc, scale)
    if law := fit.origin.law:
        remedy = " For another row's, pass loc= and scale=." * (_AVERAGED in law)
        warnings.warn(f"This is the law of {name!r} {law}.{remedy}", stacklevel=3)
    return fit


def collect(mcmc: Any, name: str, loc: Any = None, scale: Any = None) -> Fit | JointFit:
    """Return the law in the model's units, or with this `loc` and `scale` in place of its own."""
    samples, trace = samples_and_trace(mcmc)
    lead = next(iter(samples.values())).shape[:2]
    found = structure.components(trace)
    if name not in found:
        raise ValueError(f"The model has no density {name!r}; it has {list(found) or 'none'}.")
    if missing := sorted(
        set(found[name].latent.values()) & set(latent_sample_sites(trace)) - set(samples)
    ):
        raise ValueError(f"The run did not keep the sites {missing}, which define the density.")
    (args, kwargs), record = private.run_arguments(mcmc), found[name].record
    model, usages = partial(mcmc.sampler.model, *args, **kwargs), []

    def draw_of(values: dict[str, Array]) -> tuple[Draws, Units, Any, priors.Prior]:
        part, own_units, usage = units.read(model, values, name)
        usages.append(usage)
        assert part.record.mixture is not None
        log_weights, locations, variances = part.record.mixture
        learned = {role: part.record.values[role] for role in priors.hyperpriors(part.prior)}
        centring = [jnp.broadcast_to(x, own_units.loc.shape) for x in part.record.centring]
        return (
            Draws(jnp.atleast_2d(log_weights), locations, variances, learned),
            own_units,
            centring,
            part.prior,
        )

    flat = {site: np.asarray(x).reshape(-1, *x.shape[2:]) for site, x in samples.items()}
    *drawn, each_prior = jax.device_get(jax.jit(lambda x: lax.map(draw_of, x))(flat))
    draws, used, centring = jax.tree.map(lambda x: x.reshape(lead + x.shape[1:]), drawn)
    prior = jax.tree.map(lambda x: x[0].astype(float)[()], each_prior)
    _warn_if_far(name, usages[0].sites, prior, draws)
    shifts, factors = (
        np.asarray(own, np.float64) if x is None else _given(samples, what, x, own.shape)
        for what, x, own in (("loc", loc, used.loc), ("scale", scale, used.scale))
    )
    if scale is not None and not (factors > 0).all():
        raise ValueError("scale must be positive in every draw.")
    shifts, factors = shifts + factors * centring[0], factors * centring[1]
    transform = None if record.dim else _followed(usages[0], used)
    averaged = (used.loc_by_row.any() and loc is None) or (
        used.scale_by_row.any() and scale is None
    )
    origin = Origin("mcmc", mcmc.thinning, _in_words(usages[0], averaged, transform))
    prior = prior.replace(depth=priors.depth_of(prior))
    if record.dim:
        draws, table = _framed(draws, shifts, factors)
        return JointFit(draws, prior, table, origin)
    draws, scaling = _scaled(draws, shifts, factors)
    labels = record.num_groups and tuple(range(record.num_groups))
    fit = Fit(draws, prior, Dataset.without_rows(Preparation(scaling), labels=labels), origin)
    return fit if transform is None else _transformed(fit, transform)


def _followed(usage: Usage, used: Units) -> Transform | None:
    """Return the inverse of the model's transform, if a fitted law can hold it."""
    kind, (pivot, width) = _KINDS.get(usage.transforms), (np.unique(x) for x in used.outer)
    if kind is None or len(pivot) > 1 or len(width) > 1 or not width[0] > 0:
        return None
    return Transform(kind, float(pivot[0]), float(width[0]))


def _in_words(usage: Usage, averaged: bool, transform: Transform | None) -> str:
    """Return which law this is, unless the model has only the one."""
    words = []
    if not usage.uniform:
        words.append(f"as the site {usage.sites[0]!r} has it")
    if usage.in_factors:
        words.append("as the model's factors ask of it, before any transform")
    if averaged:
        words.append(_AVERAGED)
    if usage.transforms and transform is None:
        words.append(f"before its {' and '.join(kind.__name__ for kind in usage.transforms)}")
    return ", ".join(words)


def _transformed(fit: Fit, transform: Transform) -> Fit:
    """Return the fit carried through the transform's inverse."""
    bounds = tuple(transform.inverse(np.array(WHOLE_LINE)).tolist())
    if transform.kind == "log":
        # The exponential of the prior's rare wide kernels would be absurd, and have no mean.
        few = fit.thinned(200)
        u = max(few.predictive(i).quantiles(np.array([1 - _TAMED]))[0] for i in fit.indices(None))
        transform = evidence.with_tails(transform, bounds[0], transform.inverse(u), _REACH)
    return replace(fit, data=fit.data.prepared(transform=transform, bounds=bounds))


def _scaled(draws: Draws, shifts: np.ndarray, factors: np.ndarray) -> tuple[Draws, Scaling]:
    """Apply (chains, draws, G) shifts and factors. Their typical values become the scaling."""
    scaling = Scaling(float(np.median(shifts)), float(np.median(np.abs(factors))))
    both = np.stack([scaling.standardise(shifts), factors / scaling.scale], -1)
    both = both.astype(draws.locations.dtype)
    if (both != both[:, :, :1]).any():
        return draws._replace(units=both), scaling
    shift, factor = both[:, :, 0, :1], both[:, :, 0, 1:]
    kernels = {
        "locations": shift + factor * draws.locations,
        "variances": factor**2 * draws.variances,
    }
    return draws._replace(**kernels), scaling


def _framed(draws: Draws, shifts: np.ndarray, factors: np.ndarray) -> tuple[Draws, JointTable]:
    """Return the draws and their frame, for shifts and factors of shape (chains, draws, d)."""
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


def _given(samples: dict[str, Array], what: str, given: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return a loc or a scale as (chains, draws, G or d): a site's name, a number, or draws."""
    lead, size = shape[:2], shape[2]
    if isinstance(given, str):
        suited = [name for name, x in samples.items() if x.shape in (lead, shape)]
        if given not in suited:
            kind = "scalar site of the run" + f", or one of shape ({size},)" * (size > 1)
            raise ValueError(f"{given!r} is not a {kind}; those are {suited}.")
        given = samples[given]
    values = inputs.as_floats(what, given)
    checks.require(values, np.isfinite, f"{what} must be finite")
    if values.shape in ((), (size,)):
        return np.broadcast_to(values, shape)
    if values.shape not in (lead, shape, (math.prod(lead),), (math.prod(lead), size)):
        raise ValueError(
            f"{what} must be a site's name, a number, or an array with a value for each draw, of "
            f"shape {lead} or ({math.prod(lead)},), but has shape {values.shape}."
        )
    return np.broadcast_to(values.reshape(*lead, -1), shape)
