"""Look at a model's numbers before the run: refuse what has no posterior, and warn of the rest."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from msm_jax._data.reading.inputs import refuse_where
from msm_jax._model.priors import Prior, centre_and_spread
from msm_jax._numerics import checks
from msm_jax._numerics.pytrees import take
from msm_jax._numpyro.moves import ridge
from msm_jax._numpyro.moves.tuning import Tuning
from msm_jax._numpyro.tracing.model import Evaluation, Model, ModelLayout, Values

FARTHEST, _WIDEST, _NARROWEST = 6.0, 12.0, 1 / 30
"""The median and the spread of the standardised values, in sds of what the prior expects."""

_FEWEST_FOR_SPREAD = 10
_COARSEST_FLOAT = 0.02
"""The gap between neighbouring floats, over the spread of the values."""

_LEAST_HEAP = 4
"""From this many equal values, the default prior no longer keeps a kernel from collapsing."""

_SHIFTS = np.array([8.0, 30.0, 100.0, 1e3, 1e4])
_PROBES = np.array(
    [
        *[(ridge.SHIFT, 1, sign * d, 4 * math.log(d) + 3) for d in _SHIFTS for sign in (-1, 1)],
        *[(ridge.SHIFT, 0, sign * d, 4 * math.log(d) + 3) for d in _SHIFTS for sign in (-1, 1)],
        *[(ridge.STRETCH, 1, sign * math.log(_NARROWEST), 16) for sign in (-1, 1)],
    ]
)
"""Far moves of a density: the kind, whether along the ridge, the distance, and roughly what the
density's prior would charge for it."""


def pull(model: Model, at: Evaluation, density: str, tuning: Tuning, directions: Values) -> Array:
    """Return the most that the model gains by a far move of the density, less its cost.

    The start can fit the density's prior at the expense of the user's own, which will not last.
    """
    spread, ridges = centre_and_spread(at.priors[density])[1], tuning.ridges.get(density)

    def log_density(axis: Array, probe: Array) -> Array:
        kind, along = 2 * axis + probe[0].astype(jnp.int32), probe[1] > 0
        distance = probe[2] * jnp.where(probe[0] == ridge.SHIFT, spread, 1)
        change = {name: jnp.where(along, distance * x[kind], 0) for name, x in directions.items()}
        moved, log_jacobian = ridge.read_along(model, at, density, kind, change, distance)
        # The transforms of the realisations are left out, along with their likelihoods.
        total = sum(entry.terms.sum() for entry in moved.entries.values() if entry.realised is None)
        level = False if ridges is None else ridges.level[kind]
        allowed = jnp.where(along, level, model.layout.members(density).all()) | (distance == 0)
        return jnp.where(allowed, total + log_jacobian - probe[3], -jnp.inf)

    probes = jnp.asarray(np.pad(_PROBES, [(1, 0), (0, 0)]), float)
    axes = jnp.arange(model.layout.densities[density].space.dim)
    logs = jax.lax.map(lambda axis: jax.vmap(log_density, (None, 0))(axis, probes), axes)
    return jnp.nanmax(logs[:, 1:]) - logs[0, 0]


def check_data(layout: ModelLayout, at: Evaluation) -> None:
    """Refuse missing values, one of which would turn every draw of its density into NaN."""
    for name, realised in _observed(layout, at):
        site, remedy = f"The site {name!r}", "Mask the values that are missing, or drop them."
        if realised.upper is None:
            remedy += " Under a transform, every value must lie in its range."
            remedy += " With dim=, a mask hides whole rows." * _is_joint(layout, name)
            refuse_where(
                site, realised.present & ~np.isfinite(realised.lower), "missing or infinite", remedy
            )
        else:
            missing = np.isnan(realised.lower) | np.isnan(realised.upper)
            refuse_where(site, realised.present & missing, "missing", remedy)
            empty = (
                (realised.lower > realised.upper)
                | (realised.lower == np.inf)
                | (realised.upper == -np.inf)
            )
            remedy = "The lower end comes first, and equal ends must be finite."
            refuse_where(site, realised.present & empty, "reversed or infinite", remedy)


def check_finite(at: Evaluation) -> None:
    for name, entry in at.entries.items():
        if (realised := jax.tree.map(np.asarray, entry.realised)) is not None:
            bad = ~(np.isfinite(realised.loc) & np.isfinite(realised.scale) & (realised.scale > 0))
            remedy = (
                "Look for a missing covariate, a scale that is not positive, or a group number "
                "that select does not have."
            )
            what = f"The loc or scale of the site {name!r}"
            refuse_where(
                what, realised.present & np.atleast_2d(bad).any(0), "missing or invalid", remedy
            )
        if not (finite := np.isfinite(entry.terms)).all():
            raise ValueError(
                f"The site {name!r} has no finite log density at any start that was tried, first "
                f"at position {finite.argmin()}. Look for missing data, or values outside its "
                "support or truncation; or give a start with init_strategy=init_to_value(...)."
            )


def _gap_and_spread(realised: Any, prior: Prior) -> tuple[float, float]:
    """Return the gap between floats at the values, and their spread as the prior sees it."""
    values = realised.lower[realised.present & np.isfinite(realised.lower)]
    gap = np.median(np.spacing(np.abs(values))) if len(values) else 0
    return float(gap), float(np.median(realised.scale) * centre_and_spread(prior)[1])


def warn_of_records(layout: ModelLayout, at: Evaluation) -> None:
    """Warn of values that were rounded, by people or by floats, and are taken as exact."""
    sites = [(f"site {x!r}", layout.kinds[x].density or "", y) for x, y in _observed(layout, at)]
    for name in layout.indirect:
        others = take(slice(layout.densities[name].size, None), at.realisations[name])
        sites += [(f"density {name!r}", name, others)] * bool(others.present.any())
    for whose, name, realised in sites:
        exact = realised.present & (realised.upper is None or realised.lower == realised.upper)
        values, counts = np.unique(realised.lower[exact], return_counts=True)
        size = exact.sum()
        gap, spread = _gap_and_spread(realised, at.priors[name])
        crowded = size - len(values) >= max(3, size / 4) and len(values) <= 1000
        if gap > _COARSEST_FLOAT * spread:
            _warn(
                f"In {realised.lower.dtype}, the values of the {whose} lie on a grid of "
                f"{gap:.2g}, coarse beside their spread of about {spread:.2g}. The density "
                "may collapse onto that grid. Subtract a constant from the data and from the "
                "intercept's prior, or call numpyro.enable_x64() first."
            )
        elif size and (
            (counts.max() >= max(_LEAST_HEAP, size / 1000) or crowded)
            # Ties that the floats' own fine grid explains do no harm.
            and counts.max() > 10 * size * gap / spread
        ):
            remedy = "Declare how they were recorded, with law.rounded(width) or law.intervals()."
            if layout.densities[name].space.event:
                remedy = "A density with dim= cannot model rounding, but msm.fit_joint can."
            _warn(
                f"The {whose} has ties: its {size:,} values take {len(values):,} distinct "
                f"ones, and the commonest occurs {counts.max():,} times. They are taken as exact, "
                f"so the density can collapse onto them and pin the other sites. {remedy}"
            )


def warn_of_units(
    layout: ModelLayout, at: Evaluation, tuning: Tuning | None, pulls: dict[str, Array]
) -> None:
    """Warn of values that reach a density far outside its prior."""
    columns = (
        (name, axis, realised)
        for name in layout.densities
        for axis, realised in enumerate(jax.tree.map(np.asarray, at.realisations[name]).columns())
    )
    warned = set()
    for name, axis, realised in columns:
        density, drawn = layout.densities[name], layout.members(name)
        # The start leaves the scale of latent draws to the ridge, if there is one.
        ridges = None if tuning is None else tuning.ridges.get(name)
        elastic = ridges is not None and bool(ridges.level[2 * axis + ridge.STRETCH])
        upper = realised.lower if realised.upper is None else realised.upper
        known = realised.present & np.isfinite(realised.lower) & np.isfinite(upper)
        points = (
            (realised.lower[known] + upper[known]) / 2 - realised.loc[known]
        ) / realised.scale[known]
        if not len(points) or name in warned:
            continue
        sized = len(points) >= _FEWEST_FOR_SPREAD and not (drawn.any() and elastic)
        cause = _misfit(at.priors[name], points, wide=sized, narrow=sized and not drawn.any())
        if cause is not None and density.space.event:
            cause = f"in column {axis} {cause}"
        if cause is None and pulls.get(name, 0) > 0:
            cause = "the model's other terms pull them far from there, so check their priors too"
        if cause is not None:
            warned.add(name)
            warn_far(name, list(density.parts), at.priors[name], cause)


def _misfit(prior: Prior, points: np.ndarray, *, wide: bool, narrow: bool) -> str | None:
    """Return how these values are far outside the prior, if they are."""
    (centre, spread), quartiles = centre_and_spread(prior), np.quantile(points, [0.25, 0.5, 0.75])
    median, sd = quartiles[1], (quartiles[2] - quartiles[0]) / 1.35
    far = abs(median - centre) > FARTHEST * spread or (wide and sd > _WIDEST * spread)
    # A tight core with long arms is what the tree is for.
    far |= narrow and 0 < np.ptp(np.quantile(points, [0.05, 0.95])) < 3.3 * _NARROWEST * spread
    return f"they have a median of {median:.3g} and a spread of {sd:.3g}" if far else None


def warn_far(density: str, sites: list[str], prior: Prior, cause: str) -> None:
    centre, spread = centre_and_spread(prior)
    whose = f" of the site {checks.listing(sites, limit=5)}" if sites else ""
    _warn(
        f"The values{whose} reach the density {density!r} far outside its prior. It expects them "
        f"around {float(centre):.3g} with a spread of {float(spread):.3g}, but {cause}. The fit "
        "will be poor, whatever R-hat says. Standardise them with law.affine(loc, scale), where "
        "loc and scale are numbers, or sites with priors in the data's units."
    )


def _observed(layout: ModelLayout, at: Evaluation) -> Iterator[tuple[str, Any]]:
    """Return the observed sites' realisations, variable by variable, which hold NumPy arrays."""
    for name, entry in at.entries.items():
        if entry.realised is not None and name not in layout.shapes and entry.realised.lower.size:
            yield from ((name, column) for column in entry.realised.columns())


def _is_joint(layout: ModelLayout, site: str) -> bool:
    return bool(layout.densities[layout.kinds[site].density or ""].space.event)


def _warn(message: str) -> None:
    warnings.warn(message, UserWarning, stacklevel=2)
