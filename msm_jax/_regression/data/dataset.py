"""One checked data set with covariates, and its rows as the likelihood sees them."""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from msm_jax._data import masses, scaling, survey
from msm_jax._data.dataset import Dataset
from msm_jax._data.options import Options
from msm_jax._data.packing import pseudo_sample, rows
from msm_jax._data.packing.rows import Packed, Rows
from msm_jax._data.preparation import SHOWN
from msm_jax._data.preparing import choosing, evidence
from msm_jax._data.reading import columns, containers
from msm_jax._numerics.checks import listing
from msm_jax._regression.data import basis, covariates
from msm_jax._regression.data.covariates import Covariates
from msm_jax._regression.model import hurdle

_LEAST_GAIN = 0.02
"""In nats a value. A curve also bends the trend, which the pilot's evidence understates."""

_FEWEST_GUIDES = 10


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressionData(Dataset):
    """The prior is for the residuals here, so they set the scaling."""

    covariates: Covariates

    @classmethod
    def of(cls, data: Dataset, found: Covariates) -> "RegressionData":
        plain = {field.name: getattr(data, field.name) for field in fields(Dataset)}
        return cls(**plain, covariates=found)

    def facts(self) -> dict[str, str]:
        facts, names, bases = super().facts(), self.covariates.table.names, self.covariates.bases
        facts["covariates"] = f"{len(bases)}: {listing(names, str, SHOWN)}"
        if gaps := int(np.isnan(self.covariates.table.values).sum()):
            facts["covariates"] += f"; {gaps:,} missing cells"
        pairs = zip(names, bases, strict=True)
        if unused := [name for name, x in pairs if not (len(x.table) or x.gap_share)]:
            facts["unused"] = f"{listing(unused, str, SHOWN)} (constant, or a copy of another)"
        return facts


def read(y: Any, options: Options, *, robust: bool) -> RegressionData:
    """Return the checked and prepared data of a call of `fit` with covariates."""
    given = columns.columns_of(y, options)
    covariates.check_options(options)
    given["covariates"] = containers.table("covariates", options.covariates)
    given = containers.aligned(given)
    data = columns.of_columns(y, given, options)
    found = covariates.read(given["covariates"], data.count)
    if data.sampling_weights is not None:
        weights = covariates.stabilised(found, data.sampling_weights)
        data = replace(data, worth=survey.worth(data.group, data.count, weights))
    data = choosing.with_law(data, options, robust, trending=True)
    trial = _best_trial(data, found, options, robust)
    data, overall = choosing.with_cells(trial.data, options, robust), trial.data.preparation.scaling
    found = covariates.refined(trial.found, trial.rows, trial.u, overall, int(data.count.sum()))
    assert found.start is not None
    return RegressionData.of(data.prepared(scaling=found.start.scaling), found)


class _Trial(NamedTuple):
    """A pilot fit under one preparation, of the values y at some rows, and u under its map."""

    data: Dataset
    found: Covariates
    rows: np.ndarray
    y: np.ndarray
    u: np.ndarray

    @classmethod
    def of(cls, data: Dataset, found: Covariates) -> "_Trial":
        """Point masses guide the pilot only if there is little else."""
        enough = data.count[data.informative].sum() >= _FEWEST_GUIDES or not data.preparation.atoms
        guides, chosen = data if enough else data.prepared(atoms=()), data.preparation
        values, counts = guides.representatives()
        picked = covariates.pilot_rows(counts)
        rows, y = np.flatnonzero(guides.informative)[picked], values[picked]
        u = chosen.transform.forward(chosen.transform.interior(np.clip(y, *chosen.edges)))
        return cls(data, covariates.piloted(found, rows, u, chosen.scaling), rows, y, u)

    def log_evidence(self) -> float:
        """Return that of a few normals for the residuals, per value and in the units of y."""
        assert self.found.start is not None
        residuals = self.found.residuals(self.rows, self.u)
        transform = self.data.preparation.transform
        tally = scaling.distinct(residuals, np.ones(len(residuals), int))
        slope = transform.log_slope(transform.interior(self.y)).mean()
        cost = evidence.num_parameters(transform) * np.log(len(self.y)) / (2 * len(self.y))
        return evidence.of_values(tally) + slope - np.log(self.found.start.scaling.scale) - cost

    def expected_past(self, edge: float) -> float:
        """Return how many values normal residuals would put past an edge."""
        u = self.data.preparation.transform.forward(np.array(edge))
        return float(ndtr(-np.abs(self.found.residuals(self.rows, u))).sum())


def _best_trial(data: Dataset, found: Covariates, options: Options, robust: bool) -> _Trial:
    """Return the pilot under those guesses about y that still hold, given the covariates.

    Truncated kernels would slow the sweep several times, so the map opens any guessed edges.
    """
    chosen = data.preparation
    plain = _Trial.of(choosing.without_guesses(data, options, robust), found)
    # Long tails on both sides are left to the kernels, as that curve would only bend the trend.
    skewed = chosen.transform.kind == "log" or chosen.transform.pivot <= plain.y.min()
    curved = skewed and chosen.transform.kind != plain.data.preparation.transform.kind
    guessed = [edge for edge, leak in zip(chosen.edges, chosen.leaks, strict=True) if leak.mass]
    straight, bent = plain, choosing.with_open_edges(data, robust) if guessed else data
    if any(edge in chosen.atoms or plain.expected_past(edge) >= 1 for edge in guessed):
        edged = plain.data.prepared(bounds=chosen.bounds, leaks=chosen.leaks)
        straight = _Trial.of(choosing.with_open_edges(edged, robust), found)
    if not curved:
        return straight
    trial = _Trial.of(bent, found)
    return trial if trial.log_evidence() > straight.log_evidence() + _LEAST_GAIN else straight


def draw_hurdle(data: RegressionData, generator: np.random.Generator, size: int) -> np.ndarray:
    """Return (size, P, A) draws of the coefficients that give the masses their chances."""
    rows, table = masses.shares(data)
    shares = np.zeros((len(data.count), table.shape[1]))
    shares[rows] = table
    counts = data.weight[:, None] * np.column_stack([shares, np.maximum(1 - shares.sum(1), 0)])
    found = data.covariates
    return hurdle.draw(generator, size, found.columns(), basis.terms(found.bases)[0], counts)


def _in_order(data: Dataset) -> pseudo_sample.Copies:
    listed = np.repeat(np.arange(len(data.count)), data.count)
    return listed, np.ones_like(listed)


def rows_of(data: Dataset, options: Options) -> Packed:
    """Return a row for each observation, in the user's order, since no two are alike."""
    seen = pseudo_sample.of(data, _in_order)
    listed, ones = _in_order(seen)
    spans = seen.preparation.standard_span(*seen.ends(listed))
    return Packed(data, Rows(*spans, seen.group[listed], ones), rows.count_peaks(seen))


def covariates_of(packed: Packed) -> Covariates:
    assert isinstance(packed.data, RegressionData)
    return packed.data.covariates
