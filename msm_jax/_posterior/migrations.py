"""Bring what an earlier version of the format stored up to the present one."""

from typing import Any

import numpy as np

from msm_jax._data.preparation import SHOWN
from msm_jax._numerics.checks import listing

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
    """A heap was a narrow cell that kernels filled, and it stays so, to predict as it did."""
    heaps = listing(header["heaps"], "{:g}".format, SHOWN)
    words = filter(None, [header["uneven"], heaps and f"narrow cells for the heaps at {heaps}"])
    plain: Header = {"atoms": [], "leaks": [[], []], "transform": {}, "tilt": None}
    return header | plain | {"uneven": "; ".join(words)}
