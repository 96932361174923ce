"""Fit one data set."""

import warnings
from typing import Any

import jax
import numpy as np
from jax import Array

from msm_jax._data import dataset, rows
from msm_jax._data.options import Options
from msm_jax._inference import planning, runner
from msm_jax._inference.progress import Progress
from msm_jax._model import priors
from msm_jax._model.priors import Prior
from msm_jax._posterior.diagnostics import LEAST_DRAWS, R_HAT_LIMIT, ConvergenceWarning, Diagnostics
from msm_jax._results.posterior import Posterior


def fit(
    y: Any,
    prior: Prior | None = None,
    *,
    seed: int | Array = 0,
    num_chains: int = 4,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    thinning: int | None = None,
    progress_bar: bool = True,
    groups: Any = None,
    weights: Any = None,
    bounds: tuple[float | None, float | None] | None = None,
    resolution: Any = "auto",
    method: str = "gibbs",
    allocation: str = "auto",
    bins: int | str | None = "auto",
    sampling_weights: Any = None,
    covariates: Any = None,
) -> Posterior:
    """Estimate the density of a column of numbers.

    By default the run is as long as it needs to be: while the chains disagree, it doubles in
    length, up to a budget. Give any of `num_warmup`, `num_samples` or `thinning` to fix its length.
    Columns that are pandas Series are paired by their index.

    Args:
        y: The values, or `Intervals` for censored or binned data.
        prior: A prior for the standardised data; by default `Prior()`.
        seed: An int or a JAX key. The same seed gives the same result.
        num_chains: Independent chains, which run in parallel.
        num_warmup: Sweeps that each chain discards; 500 if not given.
        num_samples: Draws that each chain keeps; 1000 if not given.
        thinning: Sweeps for each kept draw; 1 if not given for a run of fixed length.
        groups: A label for each value. Groups get their own weights over shared kernels.
        weights: How many times each row was observed.
        bounds: The ends of the support, with None for an open end.
        resolution: The unit to which values were rounded, or one for each row; 0 for exact
            values; or "auto" to infer each value's cell from the ties.
        method: "gibbs", or "svi" for a quick approximation.
        allocation: How the sweep draws nodes; see `gibbs.step`.
        bins: "auto" fits a large sample through adaptive bins, at a cost that ignores its size.
            A number sets how many, and None gives the exact likelihood.
        sampling_weights: Survey or importance weights: positive reals, of any scale.
        covariates: An (n,) or (n, p) array, a pandas or polars frame, or a dict of columns. The
            result is then the density given those, and its summaries take `covariates=`.

    Warns:
        ConvergenceWarning: If the chains disagree.
    """
    options, prior = Options.among(locals()), priors.single(prior)
    prepared = rows.prepare(dataset.read(y, options, robust=prior.robust), options)
    plan = planning.make([prepared], prior, options)
    device = jax.device_put(np.zeros(())).device
    # On a CPU each core takes one chain at a time; an accelerator takes them all at once.
    width = 1 if device.platform == "cpu" else plan.num_chains
    with Progress(progress_bar) as progress:
        (outcome,) = runner.run([runner.Task(0, prepared, prior)], plan, width, [device], progress)
    posterior = Posterior(*outcome)
    if method == "gibbs" and plan.stage.num_samples >= LEAST_DRAWS:
        _warn_if_unmixed(posterior.diagnostics(), outcome.fit.origin.thinning)
    return posterior


def _warn_if_unmixed(diagnostics: Diagnostics, thinning: int) -> None:
    worst = int(np.argmax(diagnostics.r_hat))
    if not diagnostics.r_hat[worst] <= R_HAT_LIMIT:
        place = "" if np.isnan(diagnostics.x[worst]) else f" (x = {diagnostics.x[worst]:.4g})"
        warnings.warn(
            f"The chains disagree about the {diagnostics.names[worst]}{place}: its R-hat is "
            f"{diagnostics.r_hat[worst]:.3f}, and should be under {R_HAT_LIMIT}. The "
            "estimate and its band may be off. Run longer, for example with num_warmup="
            f"{2000 * thinning} and thinning={4 * thinning}; "
            "diagnostics() has the details.",
            ConvergenceWarning,
            stacklevel=3,
        )
