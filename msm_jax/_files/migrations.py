"""Bring what an earlier version of the format stored up to the present one.

No other module asks which version wrote a file.
"""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import jax
import numpy as np

from msm_jax._data import scaling
from msm_jax._data.dataset import Dataset
from msm_jax._data.preparation import SHOWN
from msm_jax._files import identity
from msm_jax._files.identity import Call
from msm_jax._model import presets, priors
from msm_jax._model.priors import Prior
from msm_jax._numerics.checks import listing
from msm_jax._posterior.fit import Fit
from msm_jax._regression.data.dataset import RegressionData

Header = dict[str, Any]


def of_column(header: Header, rows: dict[str, np.ndarray]) -> tuple[Header, dict[str, np.ndarray]]:
    """Return the header and the rows of a fit of one variable."""
    if header["version"] < 2:
        heaps = np.unique(rows["lower"][rows["width"] > header["resolution"]]).tolist()
        header = header | {"bins": 0, "heaps": heaps, "uneven": "", "covariates": None}
    if header["version"] < 3:
        header = header | {"name": "", "unit": ""}
    if header["version"] < 4:
        header = _with_plain_law(header)
        # The counts were those of the pseudo-sample.
        rows = rows | ({"worth": rows["count"]} if "sampling_weights" in rows else {})
    return header, rows


def of_joint_column(column: Header, version: int) -> Header:
    """Return the entry of one column of a joint fit."""
    if version < 4:
        plain = {"unit": "", "centre": 0.0, "scale": 1.0, "bounds": None, "bins": 0}
        column = _with_plain_law(plain | column) | {"thresholds": []}
    return column


def _with_plain_law(header: Header) -> Header:
    # A heap was a narrow cell that kernels filled, and it stays so, to predict as it did.
    heaps = listing(header["heaps"], "{:g}".format, SHOWN)
    words = filter(None, [header["uneven"], heaps and f"narrow cells for the heaps at {heaps}"])
    plain: Header = {"atoms": [], "leaks": [[], []], "transform": {}, "tilt": None}
    return header | plain | {"uneven": "; ".join(words)}


class Folder(Protocol):
    def fits(self) -> Iterator[tuple[int, Fit]]: ...

    def summary(self, index: int) -> Any: ...

    def refuse(self, cause: str) -> None: ...


def of_call(header: Header, call: Call, now: Header, folder: Folder) -> Header:
    """Return the header that names a checkpoint's call. `now` is that of the present call."""
    if header["version"] < 4:
        return now | {"sums": _checksums(header["sums"], call, now["sums"], folder)}
    return header


def _checksums(
    saved: dict[str, int], call: Call, now: dict[str, int], folder: Folder
) -> dict[str, int]:
    """Return checksums of version 3 in the present form, as far as the fits vouch for them."""
    if saved["priors"] == identity.checksum(
        map(priors.to_json, map(_with_old_defaults, call.priors))
    ):
        saved = saved | {"priors": now["priors"]}
    if (own := saved | {identity.DATA: now[identity.DATA]}) != now:
        return own
    datasets, summary = call.datasets, call.summary
    same = _old_checksum_holds(saved[identity.DATA], datasets)
    for index, fit in folder.fits():
        same = same and index < len(datasets) and _same_rows(fit.data, datasets[index])
        if (
            summary
            and (result := folder.summary(index))
            and not _gives(summary, call.as_result(fit), result.leaves)
        ):
            folder.refuse("is from a call with a different summary")
    if same and summary:
        warnings.warn(
            "This checkpoint is from a release that knew a summary by its result on one data set. "
            "Its results are kept; if the function or the data have changed, give a new folder.",
            stacklevel=5,
        )
    return now if same else saved


def _with_old_defaults(prior: Prior) -> Prior:
    old, usual, own = presets.sparser_sticks(), priors.to_json(Prior()), priors.to_json(prior)
    return prior.replace(**{name: law for name, law in old.items() if own[name] == usual[name]})


def _same_rows(old: Dataset, new: Dataset) -> bool:
    # Under sampling weights, the old counts are those of a pseudo-sample.
    kept = slice(None if new.sampling_weights is None else -1)
    first, second = (identity.checksum(identity.rows_of(data)[kept]) for data in (old, new))
    return first == second and old.preparation.support == new.preparation.support


def _old_checksum_holds(saved: int, datasets: Sequence[Dataset]) -> bool:
    # It was of the rows as they were prepared then, which only plain ones can be again.
    found = []
    for choose in (scaling.robust, scaling.by_moments):
        parts: list[Any] = []
        for data in datasets:
            tied = data.distinct(data.exact).counts.max(initial=0) > 1 or data.width.any()
            if (
                tied
                or data.worth is not None
                or data.preparation.atoms
                or isinstance(data, RegressionData)
            ):
                return True
            scale = choose(*data.representatives())
            ends = scale.standardise(np.stack([data.lower, data.upper])).astype(np.float32)
            numbers = [f"{x:.9g}" for x in (*scale, *data.preparation.support, 0)]
            parts += [ends, data.count, data.group, data.labels, numbers]
        found.append(identity.checksum(parts))
    return saved in found


def _gives(summary: Any, post: Any, saved: list[np.ndarray]) -> bool:
    # A summary that draws its own random numbers can only be known by its shapes.
    first, second = (jax.tree.leaves(jax.tree.map(np.array, summary(post))) for _ in "12")
    if list(map(np.shape, first)) != list(map(np.shape, saved)):
        return False
    return not all(map(_close, first, second)) or all(map(_close, first, saved))


def _close(first: np.ndarray, second: np.ndarray) -> bool:
    """Compare two results, allowing for the rounding of another machine."""
    if first.dtype.kind == second.dtype.kind == "f":
        return np.allclose(first, second, rtol=1e-4, atol=0, equal_nan=True)
    return np.array_equal(first, second)
