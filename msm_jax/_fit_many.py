"""Fit many data sets with one compiled program."""

import os
import warnings
from collections.abc import Callable
from contextlib import closing, nullcontext
from functools import lru_cache, partial
from typing import Any, TypedDict, TypeVar, Unpack, overload

import jax
from jax import Array
from numpy.typing import ArrayLike

from msm_jax._data.options import Options
from msm_jax._data.packing.rows import Packed
from msm_jax._files import identity
from msm_jax._files.checkpoint import Checkpoint
from msm_jax._inference import pooling, runner
from msm_jax._inference.batching import Batching
from msm_jax._inference.progress import Progress
from msm_jax._inference.tasks import ColumnTask
from msm_jax._model import priors
from msm_jax._model.priors import Prior
from msm_jax._numerics import checks
from msm_jax._numerics.pytrees import stack
from msm_jax._numerics.threads import refuse_fork
from msm_jax._posterior.diagnostics import R_HAT_LIMIT, ConvergenceWarning
from msm_jax._posterior.record import MAX_STORED_NUMBERS
from msm_jax._regression.task import RegressionTask
from msm_jax._results.posterior import Posterior
from msm_jax._results.posteriors import Posteriors
from msm_jax._studies import collection, hosts
from msm_jax._studies.results import Collector

Summary = TypeVar("Summary")


class _Keywords(TypedDict, total=False):
    seed: int | Array
    num_chains: int
    num_warmup: int | None
    num_samples: int | None
    thinning: int | None
    progress_bar: bool
    groups: Any
    weights: Any
    bounds: tuple[float | None, float | None] | str | None
    atoms: ArrayLike | str | None
    transform: str | None
    period: float | None
    resolution: Any
    method: str
    allocation: str
    bins: int | str | None
    sampling_weights: Any
    truncation: tuple[Any, Any] | None
    errors: Any
    covariates: Any
    min_ess: float | None
    max_memory: float | None
    checkpoint: str | os.PathLike[str] | None


@overload
def fit_many(
    ys: Any,
    prior: Prior | list[Prior] | None = None,
    *,
    summary: None = None,
    **options: Unpack[_Keywords],
) -> Posteriors: ...


@overload
def fit_many(
    ys: Any,
    prior: Prior | list[Prior] | None = None,
    *,
    summary: Callable[[Posterior], Summary],
    **options: Unpack[_Keywords],
) -> Summary: ...


def fit_many(
    ys: Any,
    prior: Prior | list[Prior] | None = None,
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
    summary: Callable[[Posterior], Summary] | None = None,
    max_memory: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Posteriors | Summary:
    """Fit many data sets, on all local devices and, under `jax.distributed`, all hosts.

    The options are those of `fit`, but for `max_seconds`. Those that are columns may be one for
    each data set, or one for all, and so may each end of `truncation`; `covariates` is one table
    for all, or a list of tables.
    A data set's posterior and its draws depend on no other data set, only on `seed` and its index.

    Args:
        ys: A 2-D array with a data set in each row, or a list of columns or `Intervals`.
        prior: One prior, or one for each data set: a list, or a `Prior` that holds 1-D arrays.
            A single data set, bare or in a list, is fitted under each of them.
        summary: A function of one `Posterior` that returns an array or a pytree of arrays. If
            given, only its results are kept.
        max_memory: Bytes for the data sets that are in progress at one time, and for the
            vectorised call on each accelerator. By default 0.25 GB on a CPU, and 4 GB otherwise.
        checkpoint: A folder that keeps each result as it comes. The same call, run again, goes on
            from there, and gives the results of an unbroken run: on a CPU, to the bit.

    Returns:
        `Posteriors`, or the results of `summary` stacked on a leading axis.

    Raises:
        ValueError: If a data set is one that `fit` would refuse, named by its index; if the draws
            would not fit in memory; or if a checkpoint or another host has a different call.
        RuntimeError: If the call failed on another host.

    Warns:
        ConvergenceWarning: Once, naming the data sets whose chains disagree.

    Examples:
        >>> import msm_jax as msm, numpy as np
        >>> ys = np.random.default_rng(0).normal(size=(3, 50))
        >>> msm.fit_many(ys, progress_bar=False).pdf([0.0, 1.0]).shape
        (3, 2)
    """
    options = Options.among(locals())
    refuse_fork()
    kind = ColumnTask if covariates is None else RegressionTask
    all_priors = priors.several(kind.default_prior(method) if prior is None else prior)
    options = options.under(all_priors[0])
    read = partial(kind.read, robust=all_priors[0].robust)
    datasets = collection.Collection(ys, options, read, allow_one=len(all_priors) > 1)
    count = max(len(datasets), len(all_priors))
    if {len(datasets), len(all_priors)} - {1, count}:
        raise ValueError(
            f"There are {len(all_priors)} priors for {len(datasets)} data sets. Give one "
            "prior, one for each data set, or one data set. For a grid, repeat each data set for "
            "each prior."
        )
    if max_memory is not None:
        checks.positive(max_memory=max_memory)
    if summary is not None and not callable(summary):
        raise TypeError(f"summary must be a function of one Posterior, not {summary!r}.")

    # A fit holds its data. A summary does not, so then each data set is read again in its turn.
    @lru_cache(maxsize=None if summary is None else 1)
    def packed(index: int) -> Packed:
        return kind.pack(datasets[index], options, all_priors[0])

    def task_at(index: int) -> ColumnTask:
        rows, given = packed(index % len(datasets)), all_priors[index % len(all_priors)]
        return kind.of(
            index, rows, kind.default_prior(method, rows) if prior is None else given, options
        )

    # Planning every data set now refuses a bad one before any is fitted.
    plan, numbers = task_at(0).plan, sum(task_at(i).plan.stored_numbers for i in range(count))
    if summary is None and numbers > MAX_STORED_NUMBERS:
        raise ValueError(
            f"The draws of {count:,} fits need {4 * numbers / 1e9:.1f} GB, past the limit of "
            f"{4 * MAX_STORED_NUMBERS / 1e9:.1f} GB. Pass summary= to keep only what you need of "
            "each, or lower num_samples."
        )

    distributed, collector = jax.process_count() > 1, Collector(summary, plan)
    if distributed or checkpoint is not None:
        call = identity.Call(datasets, priors.several(prior), options, summary, Posterior)
        sums = identity.sums(call)
    if distributed:
        hosts.check_same_call(sums)
    indices, folder = hosts.share(count), None
    if checkpoint is not None:
        collector.restore(folder := Checkpoint(checkpoint, call, sums), indices)
    pending = [index for index in indices if not collector.holds(index)]
    batching = Batching.of_many(plan.num_chains, len(pending), max_memory, folder is not None)
    pooled: list[int] = []
    with (
        hosts.roll_calls() if distributed else nullcontext(),
        Progress(progress_bar and bool(pending)) as progress,
        closing(runner.run(map(task_at, pending), batching, progress)) as outcomes,
    ):
        for index, outcome in zip(pending, outcomes, strict=True):
            collector.add(index, Posterior(*outcome))
            pooled += [index] if outcome.fit.origin.runs else []
            if folder is not None:
                folder.keep(
                    index, outcome.fit, collector.results[index], index in collector.unmixed
                )
    if pooled:
        pooling.announce(pooled)
    if collector.unmixed:
        _warn_of_unmixed(sorted(collector.unmixed), plan.min_ess)
    results = collector.in_order(indices)
    if summary is not None:
        return hosts.gather(stack(results), count) if distributed else stack(results)
    if distributed:
        results = list(map(Posterior, hosts.gather_fits([post._fit for post in results], count)))
    return Posteriors(results)


def _warn_of_unmixed(indices: list[int], min_ess: float) -> None:
    signs = f"an R-hat is over {R_HAT_LIMIT}" + (
        f", or an ESS under {min_ess:g}" if min_ess else ""
    )
    warnings.warn(
        f"The chains disagree ({signs}) on {len(indices):,} data set(s): "
        f"{checks.listing(indices)}. Their estimates and bands may be off. Run longer by giving "
        "num_warmup and thinning; diagnostics() has the details.",
        ConvergenceWarning,
        stacklevel=3,
    )
