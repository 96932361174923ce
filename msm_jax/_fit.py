"""Fit one data set."""

from typing import Any

from jax import Array
from numpy.typing import ArrayLike

from msm_jax._data.options import Options
from msm_jax._inference import runner
from msm_jax._inference.tasks import ColumnTask
from msm_jax._model.priors import Prior
from msm_jax._numerics.threads import refuse_fork
from msm_jax._regression.task import RegressionTask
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
    bounds: tuple[float | None, float | None] | str | None = "auto",
    atoms: ArrayLike | str | None = "auto",
    transform: str | None = "auto",
    period: float | None = None,
    resolution: Any = "auto",
    method: str = "gibbs",
    allocation: str = "auto",
    bins: int | str | None = "auto",
    sampling_weights: Any = None,
    truncation: tuple[Any, Any] | None = None,
    errors: Any = None,
    covariates: Any = None,
    min_ess: float | None = None,
    max_seconds: float | None = None,
) -> Posterior:
    """Estimate the density of a column of numbers.

    By default the run is as long as it needs to be: it goes on until `diagnostics()` has an ESS of
    250 (400 under covariates) and an R-hat of 1.025, up to a budget. Give any of `num_warmup`,
    `num_samples` or `thinning` to fix its length. Pandas Series are paired by their index.

    With groups or covariates, a default fit of up to 25,000 rows whose chains cannot agree pools
    many short runs, and says so. That is not the exact posterior, which `min_ess` insists on.

    Args:
        y: The values, or `Intervals` for censored or binned data.
        prior: By default `Prior()`, changed to suit covariates, groups, errors or SVI. It is for
            the standardised data, but a `base` that is a law is in the data's own units.
        seed: An int or a JAX key. The same seed gives the same result.
        num_chains: Independent chains, which run in parallel.
        num_warmup: Sweeps that each chain discards; 500 if not given.
        num_samples: Draws that each chain keeps; 1000 if not given.
        thinning: Sweeps for each kept draw; 1 if not given for a run of fixed length.
        progress_bar: Whether to show one, in a terminal or in Jupyter.
        groups: A label for each value. Groups get their own weights over shared kernels.
        weights: How many times each row was observed.
        bounds: The ends of the support, with None for an open end. "auto" finds any edges that
            the data show, and leaves a small chance past them. None finds none.
        atoms: The values that are point masses, "auto" to find them, or None for none.
        transform: "auto" fits a skewed or heavy-tailed column through a monotone map, and tames
            the tails of any column. "log" fits the logs, and None the values as they are.
            Under `Prior.paper()`, "auto" is None for all three, and under another kernel for this.
        period: The length of a circle, such as 24 for hours or 360 for directions. Values are read
            modulo it. Results run from 0, or over `bounds` that are one period apart.
        resolution: The unit to which values were rounded, or one for each row; 0 for exact
            values; or "auto" to infer each value's cell from the ties.
        method: "gibbs", or "svi" for a quick approximation.
        allocation: How the sweep draws nodes; see `gibbs.step`.
        bins: "auto" fits a large sample through adaptive bins, at a cost that ignores its size.
            A number sets how many, and None gives the exact likelihood.
        sampling_weights: Survey or importance weights: positive reals, of any scale.
        truncation: (low, high), if each row was seen only because it lay between those. Each is
            None, a number, or one for each row. The result is the law within the outermost ends.
        errors: The known sd of each reading's normal error, or one for all. The result is the law
            of the true values, and `bounds` are theirs.
        covariates: An (n,) or (n, p) array, a pandas or polars frame, or a dict of columns. The
            result is then the density given those, and its summaries take `covariates=`.
        min_ess: The run goes on until the least ESS is this. Lengths that are given with it are
            those of its first stage.
        max_seconds: Sampling stops after this long, with fewer draws if need be. Compiling and
            checking are not counted. The result then depends on the clock as well as the seed.

    Returns:
        The draws of the density, with its summaries and plots.

    Raises:
        ValueError: If values are missing, infinite or all equal, or options do not combine.
        TypeError: If an argument is not of a kind that can be read.

    Warns:
        ConvergenceWarning: If the chains disagree, or fall short of `min_ess`.

    Examples:
        >>> import msm_jax as msm
        >>> post = msm.fit(msm.datasets.galaxy(), progress_bar=False)
        >>> round(float(post.quantile(0.5)))
        21
    """
    options = Options.among(locals())
    refuse_fork()
    kind = ColumnTask if covariates is None else RegressionTask
    return Posterior(*runner.run_one(kind.of_values(y, options, prior), progress_bar))
