"""A table of a NumPyro run that a person can read."""

import math
from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from msm_jax._multivariate.posterior import derived
from msm_jax._multivariate.posterior.record import JointFit
from msm_jax._numerics import checks
from msm_jax._numpyro import collect
from msm_jax._numpyro.tracing import structure
from msm_jax._posterior import summaries
from msm_jax._posterior.diagnostics import LEAST_DRAWS, R_HAT_LIMIT, r_hat_and_ess
from msm_jax._posterior.fit import Fit

_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_GROUP_LEVELS = (0.25, 0.5, 0.75)


def print_summary(mcmc: Any, *, prob: float = 0.9, exclude_deterministic: bool = True) -> None:
    """Print the user's sites of a finished run, and some quantiles of each density.

    The quantiles are in the model's units, as in `Posterior.from_mcmc`.
    A density's own sites are left out: they swap roles as clusters move between nodes, so their
    R-hat means nothing. The columns are the mean, sd, median, an equal-tailed interval of
    probability `prob`, the bulk effective sample size and the rank-normalised split R-hat.
    A density with groups or with `dim` shows the quartiles of each group or variable.
    `MSMGibbs` has an example.

    Args:
        mcmc: A `numpyro.infer.MCMC` that has run, with any kernel.
        exclude_deterministic: Whether to leave out the `numpyro.deterministic` sites.

    Raises:
        ValueError: If the run is not finished, or has too few draws for an R-hat.
    """
    checks.probability(prob)
    samples, trace = collect.samples_and_trace(mcmc)
    if next(iter(samples.values())).shape[1] < LEAST_DRAWS:
        raise ValueError(f"A summary needs {LEAST_DRAWS} draws in each chain.")
    found = {name: part for name, part in structure.components(trace).items() if part.latent}
    own = {site["name"] for part in found.values() for site in part.sites.values()}
    rows = {}
    for name, site in trace.items():
        hidden = name in own or (exclude_deterministic and site["type"] == "deterministic")
        if name in samples and not hidden:
            draws = np.asarray(samples[name], np.float64)
            for index in np.ndindex(draws.shape[2:]):
                suffix = f"[{','.join(map(str, index))}]" if index else ""
                rows[name + suffix] = draws[(..., *index)]
    fits = {name: collect.collect(mcmc, name) for name in found}
    for name, whole in fits.items():
        for line, fit, group in _lines(whole):
            levels, label = (_LEVELS, name) if line is None else (_GROUP_LEVELS, f"{name}[{line}]")
            quantiles = np.moveaxis(summaries.quantile_draws(fit, group, levels), -1, 0)
            rows |= {f"{label} q{100 * q:.0f}": x for q, x in zip(levels, quantiles, strict=True)}
    lines = _table(rows, prob)
    lines += [f"{name} is the law {x.origin.law}." for name, x in fits.items() if x.origin.law]
    if (diverging := mcmc.get_extra_fields().get("diverging")) is not None:
        lines.append(f"Number of divergences: {int(np.sum(diverging))}")
    print("\n".join(lines))


def _lines(fit: Fit | JointFit) -> Iterator[tuple[int | None, Fit, int]]:
    """Yield each density of one variable: the index to show, if any, and a fit and its group."""
    if isinstance(fit, JointFit):
        for column in range(fit.dim):
            yield column, cast(Fit, derived.marginal(fit, [column])), 0
    else:
        for group in fit.indices(None):
            yield None if fit.data.labels is None else group, fit, group


def _table(rows: dict[str, np.ndarray], prob: float) -> list[str]:
    tails = (1 - prob) / 2, (1 + prob) / 2
    with np.errstate(all="ignore"):
        r_hats, sizes = r_hat_and_ess(np.stack(list(rows.values()), -1))
    cells = [["", "mean", "sd", "median", *(f"{100 * x:g}%" for x in tails), "ess", "r_hat"]]
    doubtful = []
    for (name, draws), r_hat, size in zip(rows.items(), r_hats, sizes, strict=True):
        numbers = draws.mean(), draws.std(), *np.quantile(draws, [0.5, *tails])
        # Two figures of the sd, so that the table reads the same in any units.
        spread = min(numbers[1], numbers[4] - numbers[3]) or abs(numbers[0]) or 1
        places = min(max(0, 1 - math.floor(math.log10(spread))), 12) if math.isfinite(spread) else 0
        mixing = [f"{size:.0f}", f"{r_hat:.3f}"] if np.ptp(draws) > 0 else ["", ""]
        cells.append([name, *(f"{x:.{places}f}" for x in numbers), *mixing])
        doubtful += [name] * bool(mixing[0] and r_hat > R_HAT_LIMIT)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    ]
    if doubtful:
        names = checks.listing(doubtful, str, 5)
        lines.append(f"The chains disagree about {names}: R-hat is over {R_HAT_LIMIT}.")
    return lines
