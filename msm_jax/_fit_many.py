"""Fit many data sets with one compiled program."""

import zlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from msm_jax import _checks, _hyperpriors, _prior
from msm_jax._data import dataset, packing
from msm_jax._data.dataset import Dataset
from msm_jax._data.inputs import Intervals
from msm_jax._inference import planning, runner
from msm_jax._inference.progress import Progress
from msm_jax._posterior.draws import MAX_STORED_NUMBERS, Origin
from msm_jax._posterior.many import Posteriors
from msm_jax._posterior.posterior import Posterior
from msm_jax._prior import Prior
from msm_jax._pytrees import stack, take
from msm_jax.gibbs._observations import SMALL_CAPACITY

_CPU_WIDTH = 16
_ACCELERATOR_WIDTH = 256
_COPIES_IN_FLIGHT = 3
"""Of a data set's draws: the last stage's, the new ones, and their join."""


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
    bounds: tuple[float | None, float | None] | None = None,
    resolution: float | str | None = "auto",
    method: str = "gibbs",
    allocation: str = "auto",
    summary: Callable[[Posterior], Any] | None = None,
    max_memory: float = 5e8,
) -> Any:
    """Fit each of many data sets, on all local devices and, under `jax.distributed`, all hosts.

    The options are those of `fit`, with `groups` and `weights` given for each data set. A data
    set's random numbers depend only on `seed` and its index. No warning is given for chains that
    disagree; look at `diagnostics()`.

    Args:
        ys: A 2-D array with a data set in each row, or a list of columns or `Intervals`.
        prior: One prior, or one for each data set: a list, or a `Prior` that holds 1-D arrays.
            A single data set is fitted under each of them.
        summary: A function of one `Posterior` that returns an array or a pytree of arrays. If
            given, only its results are kept.
        max_memory: Bytes for the data sets that are in progress at one time.

    Returns:
        `Posteriors`, or the results of `summary` stacked on a leading axis.
    """
    priors = _as_priors(prior)
    datasets = _read_all(
        ys, groups, weights, robust=priors[0].robust, bounds=bounds, resolution=resolution
    )
    count = max(len(datasets), len(priors))
    if {len(datasets), len(priors)} - {1, count}:
        raise ValueError(
            f"There are {len(priors)} priors for {len(datasets)} data sets. Give one prior, one "
            "for each data set, or one data set. For a grid, repeat each data set for each prior."
        )
    _checks.positive(max_memory=max_memory)
    if summary is not None and not callable(summary):
        raise TypeError(f"summary must be a function of one Posterior, not {summary!r}.")
    all_rows = [packing.rows_of(data) for data in datasets]
    plan = planning.make(
        datasets,
        all_rows,
        priors[0],
        seed=seed,
        num_chains=num_chains,
        num_warmup=num_warmup,
        num_samples=num_samples,
        thinning=thinning,
        method=method,
        allocation=allocation,
    )
    if summary is None and count * plan.stored_numbers > MAX_STORED_NUMBERS:
        raise ValueError(
            f"The draws of {count:,} fits need {4 * count * plan.stored_numbers / 1e9:.1f} GB, "
            f"past the limit of {4 * MAX_STORED_NUMBERS / 1e9:.1f} GB. Pass summary= to keep "
            "only what you need of each, or lower num_samples."
        )

    def task(index: int) -> runner.Task:
        which = index % len(datasets)
        return runner.Task(index, datasets[which], all_rows[which], priors[index % len(priors)])

    hosts = jax.process_count()
    if hosts > 1:
        _check_same_on_all_hosts(all_rows, plan, count)
    # Every host takes as many as the others, repeating the last if need be.
    indices = [
        min(index, count - 1) for index in range(jax.process_index(), count + -count % hosts, hosts)
    ]
    results = _run_in_chunks(
        indices, task, plan, summary or (lambda post: post), max_memory, progress_bar
    )
    if summary is not None:
        stacked = _stack(results)
        return stacked if hosts == 1 else _gather(stacked, count)
    if hosts > 1:
        shared = _gather(_stack([(post._draws, post._origin.thinning) for post in results]), count)
        parts = (take(index, shared) for index in range(count))
        results = [
            Posterior(
                draws, task(index).prior_at(plan), task(index).data, Origin(method, int(thinned))
            )
            for index, (draws, thinned) in enumerate(parts)
        ]
    return Posteriors(results)


def _as_priors(prior: Any) -> list[Prior]:
    if isinstance(prior, list | tuple):
        priors = [_prior.single(each) for each in prior]
        if len({jax.tree.structure(each) for each in priors}) != 1:
            raise ValueError(
                "prior must be a non-empty list of priors that differ only in their numbers: the "
                "same depth and base, and the same families for what is learned."
            )
        return priors
    if not isinstance(prior, Prior) or not (shape := _prior.batch_shape(prior)):
        return [_prior.single(prior)]
    if len(shape) != 1 or not shape[0]:
        raise ValueError(f"prior holds arrays of shape {shape}; flatten them with .ravel().")
    leaves, structure = jax.tree.flatten(prior)
    columns = [np.broadcast_to(leaf, shape).astype(float).tolist() for leaf in leaves]
    return [_rebuilt(jax.tree.unflatten(structure, row)) for row in zip(*columns, strict=True)]


def _rebuilt(prior: Prior) -> Prior:
    """A slice of a batched hyperprior still claims the batch's shape, so make it anew."""
    laws = _prior.hyperpriors(prior)
    return _prior.with_values(
        prior, {name: _hyperpriors.decode(_hyperpriors.encode(laws[name])) for name in laws}
    )


def _read_all(ys: Any, groups: Any, weights: Any, **options: Any) -> list[Dataset]:
    if hasattr(ys, "columns"):
        raise TypeError(
            "ys is a data frame. Pass a list of its columns, or .to_numpy() for its rows."
        )
    if hasattr(ys, "block_until_ready"):
        ys = np.asarray(ys)
    if isinstance(ys, Intervals | str | dict | set) or not hasattr(ys, "__iter__"):
        raise TypeError("ys must be a 2-D array or a list of data sets. For one, use msm.fit.")
    columns = list(ys)
    if not columns or np.isscalar(columns[0]):
        raise ValueError(
            "ys must hold at least one data set, as a row or a list. For one, use msm.fit."
        )
    extras = {"groups": groups, "weights": weights}
    for name, extra in extras.items():
        if extra is not None and len(extra) != len(columns):
            raise ValueError(
                f"{name} has {len(extra)} entries for {len(columns)} data sets; give one each."
            )
    datasets = []
    for index, y in enumerate(columns):
        try:
            own = {name: extra[index] for name, extra in extras.items() if extra is not None}
            datasets.append(dataset.read(y, **own, **options))
            if datasets[-1].labels != datasets[0].labels:
                raise ValueError("its group labels differ from those of data set 0. Fit it apart.")
        except (TypeError, ValueError) as error:
            raise type(error)(f"Data set {index}: {error}") from None
    return datasets


def _width(plan: planning.Plan, devices: list[Any], num_datasets: int) -> int:
    """Chains in one vectorised call.

    On a CPU that pays only for small, regular sweeps, whose time goes to overhead. There it must
    depend on the plan alone, since another width rounds differently.
    """
    if devices[0].platform != "cpu":
        return min(_ACCELERATOR_WIDTH, -(-num_datasets * plan.num_chains // len(devices)))
    small = plan.layout.points <= SMALL_CAPACITY and not plan.layout.spans
    return _CPU_WIDTH if small and plan.method is not None and not plan.method.trades else 1


def _run_in_chunks(
    indices: list[int],
    task: Callable[[int], runner.Task],
    plan: planning.Plan,
    summary: Callable[[Posterior], Any],
    max_memory: float,
    progress_bar: bool,
) -> list[Any]:
    devices = jax.local_devices()
    numbers = _COPIES_IN_FLIGHT * plan.stored_numbers + 3 * plan.layout.points + plan.layout.copies
    size = max(1, int(max_memory // (numbers * plan.dtype.itemsize)))
    width = _width(plan, devices, min(size, len(indices)))
    # Whole batches for every worker leave none idle at the end of a chunk.
    whole = -(-width * runner.num_workers(devices) // plan.num_chains)
    size -= size % whole if size > whole else 0
    results = []
    with Progress("step", progress_bar) as progress:
        for first in range(0, len(indices), size):
            tasks = [task(index) for index in indices[first : first + size]]
            progress.reserve((len(indices) - first - len(tasks)) * runner.least_work(plan))
            results += [summary(post) for post in runner.run(tasks, plan, width, devices, progress)]
    return results


def _stack(results: list[Any]) -> Any:
    try:
        return stack(results)
    except ValueError as error:
        raise ValueError(
            f"summary must return the same shapes for every data set: {error}"
        ) from error


def _check_same_on_all_hosts(all_rows: list[packing.Rows], plan: planning.Plan, count: int) -> None:
    from jax.experimental import multihost_utils

    checksum = zlib.crc32(
        repr((jax.random.key_data(plan.key), plan.num_chains, plan.stage, count)).encode()
    )
    for rows in all_rows:
        checksum = zlib.crc32(rows.lower.astype(np.float32).tobytes(), checksum)
    if len(set(multihost_utils.process_allgather(np.uint32(checksum)).tolist())) > 1:
        raise ValueError("Every host must call fit_many with the same data sets, seed and options.")


def _gather(stacked: Any, count: int) -> Any:
    """Interleave the hosts' results. They travel as bytes, or JAX would round them to float32."""
    from jax.experimental import multihost_utils

    def gather(own: np.ndarray) -> np.ndarray:
        as_bytes = np.ascontiguousarray(own).reshape(len(own), -1).view(np.uint8)
        everyone = np.ascontiguousarray(multihost_utils.process_allgather(as_bytes).swapaxes(0, 1))
        return everyone.view(own.dtype).reshape(-1, *own.shape[1:])[:count]

    return jax.tree.map(gather, stacked)
