"""Fit a table of several variables."""

from typing import Any

from jax import Array

from msm_jax._data.options import Options
from msm_jax._inference import runner
from msm_jax._model import priors
from msm_jax._model.priors import Prior
from msm_jax._multivariate.data import reading
from msm_jax._multivariate.task import JointTask
from msm_jax._numerics.threads import refuse_fork
from msm_jax._results.joint import JointPosterior


def fit_joint(
    table: Any,
    prior: Prior | None = None,
    *,
    seed: int | Array = 0,
    num_chains: int = 4,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    thinning: int | None = None,
    progress_bar: bool = True,
    weights: Any = None,
    sampling_weights: Any = None,
    missing: str = "error",
    bounds: Any = "auto",
    atoms: Any = "auto",
    transform: Any = "auto",
    resolution: Any = "auto",
    min_ess: float | None = None,
    max_seconds: float | None = None,
) -> JointPosterior:
    """Estimate the joint density of 2 to 20 columns: numbers, counts, booleans or categories.

    The seed and the length of the run, with `min_ess` and `max_seconds`, are as in `fit`. So is
    the pooling of short runs, where the chains of a default fit cannot agree.

    Args:
        table: An (n, d) array, a pandas or polars frame, or a dict of columns. Names are kept.
        prior: A prior for the whitened rows; by default `Prior.joint()`.
        weights: How many times each row was observed.
        sampling_weights: Survey or importance weights: positive reals, of any scale.
        missing: "integrate" takes NaN as missing at random, and integrates it out.
        bounds: As in `fit`, for all the columns or in a dict by column.
        atoms: Likewise.
        transform: Likewise.
        resolution: The unit to which values were rounded, 0 for exact values, or "auto" to infer
            it from the ties. A list or a dict gives it by column.

    Returns:
        The draws of the density, with its marginals, conditionals and plots.

    Raises:
        ValueError: If a column is constant or a linear function of others, or has missing values.
        TypeError: If the table, or one of its columns, cannot be read, as dates cannot.

    Warns:
        ConvergenceWarning: If the chains disagree, or fall short of `min_ess`.

    Examples:
        >>> import msm_jax as msm, numpy as np
        >>> rows = np.random.default_rng(0).multivariate_normal([0, 0], [[2, 1], [1, 1]], 200)
        >>> msm.fit_joint(rows, progress_bar=False).logpdf(rows).shape
        (200,)
    """
    options = Options.among(locals())
    refuse_fork()
    prior = priors.single(Prior.joint() if prior is None else prior)
    priors.require_plain(prior, "fit_joint")
    data = reading.read(table, missing, options, robust=prior.robust)
    return JointPosterior(*runner.run_one(JointTask.of(0, data, prior, options), progress_bar))
