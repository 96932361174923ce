"""Checksums that tell one call of `fit_many` from another."""

import zlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from msm_jax._data.dataset import Dataset
from msm_jax._data.options import Options, is_auto
from msm_jax._model import priors
from msm_jax._model.priors import Prior
from msm_jax._numerics import checks
from msm_jax._posterior.fit import Fit
from msm_jax._regression.data.dataset import RegressionData

DATA = "data sets (values, weights, groups, covariates, bounds or resolution)"

_RUN_OPTIONS = (
    "num_chains",
    "num_warmup",
    "num_samples",
    "thinning",
    "method",
    "allocation",
    "bins",
)


class Call(NamedTuple):
    """All that the results of `fit_many` depend on."""

    datasets: Sequence[Dataset]
    priors: list[Prior]
    options: Options
    summary: Any
    as_result: Callable[[Fit], Any]
    """Makes of a fit what the summary takes."""


def sums(call: Call) -> dict[str, int]:
    """Return a checksum of each part of a call, named for a message."""
    datasets, all_priors, options, summary, _ = call
    settings = [getattr(options, name) for name in _RUN_OPTIONS]
    settings += [] if options.min_ess is None else [float(options.min_ess)]
    settings += [] if options.period is None else [datasets[0].preparation.edges]
    precision = jax.dtypes.canonicalize_dtype(float).name
    return {
        DATA: checksum(part for x in datasets for part in (*rows_of(x), *_given(x, options))),
        "priors": checksum(map(priors.to_json, all_priors)),
        "seeds": checksum(np.asarray(jax.random.key_data(checks.as_key(options.seed))).tolist()),
        "options": checksum(map(str, (*settings, precision, summary is not None))),
    }


def rows_of(data: Dataset) -> list[Any]:
    """Return the user's rows to the last bit, without anything that was inferred from them."""
    rows: list[Any] = [data.lower, data.upper, data.group, data.labels, data.sampling_weights]
    if isinstance(data, RegressionData):
        rows += [data.covariates.table.covariates, data.covariates.table.values]
    told = {"truncation": [data.window_lower, data.window_upper], "errors": [data.errors]}
    rows += [x for name, own in told.items() if own[0] is not None for x in (name, *own)]
    return [*rows, data.count]


def _given(data: Dataset, options: Options) -> list[Any]:
    """Return what the user said of the law. What "auto" chooses may change between releases."""
    chosen = data.preparation
    said = {
        "bounds": chosen.support,
        "atoms": chosen.atoms,
        "transform": options.transform,
        "resolution": data.width,
    }
    return ["auto" if is_auto(getattr(options, name)) else x for name, x in said.items()]


def checksum(parts: Iterable[Any]) -> int:
    total = 0
    for part in parts:
        content = part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode()
        total = zlib.crc32(content, total)
    return total
