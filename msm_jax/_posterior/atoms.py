"""The point masses of a fit."""

from dataclasses import dataclass

import numpy as np

from msm_jax._numerics import checks
from msm_jax._posterior.evaluate import central_interval
from msm_jax._posterior.fit import Fit, Place


@dataclass(frozen=True, eq=False, repr=False)
class Atoms:
    """The k point masses of a law. Under covariates, an axis for the rows comes first."""

    locations: np.ndarray
    """(k,), from left to right."""
    probabilities: np.ndarray
    """(k,) posterior means."""
    intervals: np.ndarray
    """(k, 2) equal-tailed credible intervals of the probabilities."""

    def __len__(self) -> int:
        return len(self.locations)

    def __repr__(self) -> str:
        if not len(self):
            return "No point masses"
        if self.probabilities.ndim > 1:
            places = checks.listing(self.locations.tolist(), "{:g}".format)
            return f"Point masses at {places}, for {len(self.probabilities):,} rows"
        masses = zip(self.locations, self.probabilities, self.intervals, strict=True)
        rows = (f"  at {x:g}: {p:.3g} ({low:.3g} to {high:.3g})" for x, p, (low, high) in masses)
        return "\n".join(["Point masses", *rows])


def of(fit: Fit, place: Place, prob: float) -> Atoms:
    checks.probability(prob)
    draws, locations = fit.chances(place), np.array(fit.data.preparation.atoms, float)
    ends = central_interval(draws, prob) if draws.size else np.zeros((2, *draws.shape[1:]))
    return Atoms(locations, draws.mean(0), np.moveaxis(ends, 0, -1))
