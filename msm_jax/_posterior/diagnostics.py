"""Convergence checks on quantities that do not depend on which node holds which cluster."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri

from msm_jax._data.dataset import Dataset
from msm_jax._data.packing import binning
from msm_jax._posterior import scores
from msm_jax._posterior.fit import Fit
from msm_jax._posterior.law import Law
from msm_jax._posterior.record import Record

LEVELS = (np.arange(20) + 0.5) / 20
LEAST_DRAWS = 8
LOG_LIKELIHOOD = "log likelihood"
R_HAT_LIMIT = 1.05
"""Above this we warn."""


class ConvergenceWarning(UserWarning):
    """The chains of a fit disagree, or hold fewer effective draws than `min_ess`."""


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """Rank-normalised split R-hat, and bulk and tail ESS, with a last axis over `names`.

    Examples:
        >>> import msm_jax as msm
        >>> found = msm.fit(msm.datasets.galaxy(), progress_bar=False).diagnostics()
        >>> found.names[-1], found.r_hat.shape
        ('log likelihood', (21,))
    """

    names: tuple[str, ...]
    x: np.ndarray
    """Where the density was evaluated, as a row if it is joint; NaN for the log likelihood."""
    r_hat: np.ndarray
    ess: np.ndarray
    tail_ess: np.ndarray
    """The lesser of those of the 5% and 95% quantiles, on which the ends of a band rest."""

    @classmethod
    def of(cls, names: Sequence[str], x: np.ndarray, traces: np.ndarray) -> Self:
        """Return the diagnostics of traces (chains, draws, quantities)."""
        return cls(tuple(names), x, *r_hat_and_ess(traces), tail_ess(traces))

    def __repr__(self) -> str:
        if self.r_hat.ndim > 1:
            worst = f"largest R-hat {self.r_hat.max():.3f}, least ESS {self.ess.min():.0f}"
            return f"Diagnostics of {len(self.r_hat)} data sets: {worst}"
        width = max(map(len, self.names))
        lines = [f"{'':<{width}}  {'x' * (self.x.ndim == 1):>10}  R-hat     ESS  tail ESS"]
        columns = self.names, self.x, self.r_hat, self.ess, self.tail_ess
        for name, x, r_hat, ess, tail in zip(*columns, strict=True):
            place = "" if np.ndim(x) or np.isnan(x) else f"{x:.5g}"
            lines.append(f"{name:<{width}}  {place:>10}  {r_hat:5.3f}  {ess:6.0f}  {tail:8.0f}")
        return "\n".join(lines)


def warn_if_unmixed(
    diagnostics: Diagnostics, thinning: int, stacklevel: int, min_ess: float = 0
) -> None:
    worst = int(np.argmax(diagnostics.r_hat))
    if not diagnostics.r_hat[worst] <= R_HAT_LIMIT:
        x = diagnostics.x[worst]
        place = "" if np.ndim(x) or np.isnan(x) else f" (x = {x:.4g})"
        warnings.warn(
            f"The chains disagree about the {diagnostics.names[worst]}{place}: its R-hat is "
            f"{diagnostics.r_hat[worst]:.3f}, and should be under {R_HAT_LIMIT}. The "
            "estimate and its band may be off. Run longer, for example with num_warmup="
            f"{2000 * thinning} and thinning={4 * thinning}; "
            "diagnostics() has the details.",
            ConvergenceWarning,
            stacklevel=stacklevel,
        )
    elif diagnostics.ess.min() < min_ess:
        warnings.warn(
            f"The run reached its limit short of min_ess={min_ess:g}: the ESS of the "
            f"{diagnostics.names[diagnostics.ess.argmin()]} is {diagnostics.ess.min():.0f}. Allow "
            f"it more time, for example with thinning={4 * thinning}.",
            ConvergenceWarning,
            stacklevel=stacklevel,
        )


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """Replace (quantities, draws) by the normal quantiles of their ranks; ties share theirs.

    SciPy's `rankdata` measures several times slower, and takes long to import.
    """
    size, order = values.shape[1], np.argsort(values, axis=1)
    ordered = np.take_along_axis(values, order, 1)
    changes, places = ordered[:, 1:] != ordered[:, :-1], np.arange(size)
    first = np.maximum.accumulate(np.pad(changes, [(0, 0), (1, 0)]) * places, 1)
    from_last = np.maximum.accumulate(np.pad(changes[:, ::-1], [(0, 0), (1, 0)]) * places, 1)
    table, ranked = ndtri((np.arange(2 * size) / 2 + 0.625) / (size + 0.25)), np.empty(values.shape)
    np.put_along_axis(ranked, order, table[first + size - 1 - from_last[:, ::-1]], 1)
    return ranked


def r_hat_and_ess(traces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return R-hat and ESS of traces (chains, draws, quantities), after Vehtari et al. (2021)."""
    halves = _halves(traces)
    values = np.ascontiguousarray(halves.reshape(-1, traces.shape[-1]).T)
    values = np.maximum(values, -1e300)  # A log likelihood of -inf still has a rank.
    folded = np.abs(values - np.median(values, axis=1, keepdims=True))
    bulk, spread = (_normal_scores(x).T.reshape(halves.shape) for x in (values, folded))
    with np.errstate(divide="ignore", invalid="ignore"):
        r_hat = np.fmax(gelman_rubin(bulk), gelman_rubin(spread))
    # Draws that are all equal agree.
    r_hat = np.where(np.isnan(values).any(1), np.nan, np.where(np.ptp(values, 1) == 0, 1, r_hat))
    return r_hat, _ess(bulk)


def tail_ess(traces: np.ndarray) -> np.ndarray:
    """Return the lesser ESS of the 5% and 95% quantiles of traces (chains, draws, quantities)."""
    halves = _halves(traces)
    ends = np.quantile(halves, [0.05, 0.95], (0, 1), method="lower")
    return np.minimum(*(_ess((halves <= end).astype(float)) for end in ends))


def _halves(traces: np.ndarray) -> np.ndarray:
    half = traces.shape[1] // 2
    return np.concatenate([traces[:, :half], traces[:, -half:]])


def _ess(traces: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        ess, size = effective_sample_size(traces), traces.shape[0] * traces.shape[1]
    # On a few draws the estimate can be absurd, even negative; Stan caps it at the same value.
    cap = size * np.log10(size)
    return np.where(ess > 0, np.minimum(ess, cap), cap)


def watched_densities(fit: Fit, index: int) -> tuple[np.ndarray, np.ndarray]:
    """Return quantiles of a group's data, and the draws (draws, points) of f at them.

    Data cannot tell where in a rounding cell its mass lies, so f is averaged over the cell.
    """
    x, place = fit.at_quantiles(index, LEVELS)
    return x, np.exp(fit.watched().each_draw(place, (), Law.log_likelihood, *fit.data.cells_of(x)))


def require_draws(fit: Record) -> None:
    if fit.shape[1] < LEAST_DRAWS:
        raise ValueError(f"Diagnostics need {LEAST_DRAWS} draws in each chain.")


def diagnose(fit: Fit, indices: list[int]) -> Diagnostics:
    """Check the densities of the groups with these indices, and their log likelihood."""
    require_draws(fit)
    data, names, points, traces, likelihood = fit.data, [], [], [], np.zeros(())
    for index in indices:
        x, densities = watched_densities(fit, index)
        suffix = "" if data.labels is None else f" of group {data.labels[index]}"
        names += [f"density at the {level:.1%} quantile{suffix}" for level in LEVELS]
        points += list(x)
        traces.append(densities)
        likelihood = likelihood + log_likelihood_trace(fit.watched(), index)
    if likelihood.any():
        names, points = [*names, LOG_LIKELIHOOD], [*points, np.nan]
        traces.append(likelihood[:, None])
    return Diagnostics.of(names, np.array(points), fit.by_chain(np.concatenate(traces, 1)))


def log_likelihood_trace(fit: Fit, group: int) -> np.ndarray:
    """Return one group's log likelihood for each draw.

    With many rows it is approximate, since the full sum would cost more than the fit: each
    narrow bin of exact values becomes two points with its mean and variance, neighbouring
    rounding cells are joined, and the other rows are thinned evenly.
    """
    data = fit.data
    budget = max(32, (128 if data.count.sum() <= 4096 else 512) // data.num_groups)
    present = (data.group == group) & (data.count > 0)
    trace = np.zeros(fit.size)
    pooled = present & fit.poolable_rows()
    if (rounded := pooled & (data.width > 0)).any():
        values, counts = data.distinct(rounded)
        lower, upper = data.cells_of(values)
        firsts = _runs(data, values, counts, min(budget, 128))
        ends = np.minimum.reduceat(lower, firsts), np.maximum.reduceat(upper, firsts)
        trace += fit.each_draw(group, (), Law.log_likelihood, *ends) @ np.add.reduceat(
            counts, firsts
        )
    if (exact := pooled & ~rounded).any():
        values, counts = data.distinct(exact)
        firsts = _runs(data, values, counts, budget)
        values = data.preparation.standardise(data.cells_of(values)[0])
        totals = np.add.reduceat(counts, firsts)
        means = np.add.reduceat(counts * values, firsts) / totals
        offsets = values - np.repeat(means, np.diff(firsts, append=len(values)))
        sds = np.sqrt(np.add.reduceat(counts * offsets**2, firsts) / totals)
        ends = np.clip(np.concatenate([means - sds, means + sds]), values[0], values[-1])
        points, which = np.unique(data.preparation.restore(ends), return_inverse=True)
        logs = fit.each_draw(group, (), Law.log_likelihood, points, points)
        trace += logs @ np.bincount(which, np.tile(totals / 2, 2))
    if len(rows := np.flatnonzero(present & ~pooled)):
        thinned = rows[:: -(-len(rows) // budget)]
        counts = data.count[thinned] * data.count[rows].sum() / data.count[thinned].sum()
        trace += scores.by_row(fit, group, thinned) @ counts
    return trace


def _runs(data: Dataset, values: np.ndarray, counts: np.ndarray, budget: int) -> np.ndarray:
    """Return the first of each run of sorted distinct values."""
    z = data.preparation.standardise(data.preparation.transform.interior(values))
    return binning.first_values(z, counts, budget)
