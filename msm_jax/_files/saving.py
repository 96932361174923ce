"""Write and read every kind of fit."""

import io
import json
from typing import Any

import numpy as np

from msm_jax._files import archives, column
from msm_jax._files import joint as joint_files
from msm_jax._files import regression as regression_files
from msm_jax._files.archives import Location
from msm_jax._files.column import Archive, Contents
from msm_jax._multivariate.posterior.record import JointFit
from msm_jax._posterior.fit import Fit
from msm_jax._regression.posterior.fit import RegressionFit

_ONE, _MANY, _JOINT = "posterior", "posteriors", "joint posterior"


def _contents(fit: Fit) -> Contents:
    return (
        regression_files.contents(fit) if isinstance(fit, RegressionFit) else column.contents(fit)
    )


def _parse(header: Any, arrays: Any, prefix: str = "") -> Fit:
    parse = regression_files.parse if header.get("covariates") else column.parse
    return parse(header, Archive(arrays, prefix))


def write(path: Location, fit: Fit | JointFit, notes: dict[str, Any] | None = None) -> None:
    """Write one fit, with any further keys for its header."""
    joint = isinstance(fit, JointFit)
    header, arrays = joint_files.contents(fit) if isinstance(fit, JointFit) else _contents(fit)
    archives.write(path, _JOINT if joint else _ONE, header | (notes or {}), arrays)


def write_many(path: Location, fits: list[Fit]) -> None:
    each = list(map(_contents, fits))
    arrays = {f"{i}/{name}": x for i, (_, own) in enumerate(each) for name, x in own.items()}
    archives.write(path, _MANY, {"fits": [header for header, _ in each]}, arrays)


def read_one(path: Location) -> Fit:
    return archives.read(path, {_ONE: _parse})


def read(path: Location) -> Fit | JointFit | list[Fit]:
    def parse_many(header: Any, arrays: Any) -> list[Fit]:
        return [_parse(header | own, arrays, f"{i}/") for i, own in enumerate(header["fits"])]

    def parse_joint(header: Any, arrays: Any) -> JointFit:
        return joint_files.parse(header, Archive(arrays))

    parsers: dict[str, Any] = {_ONE: _parse, _MANY: parse_many, _JOINT: parse_joint}
    return archives.read(path, parsers)


def to_bytes(fit: Fit) -> bytes:
    """Return the content of a fit's file."""
    np.savez(file := io.BytesIO(), **archives.with_header(_ONE, *_contents(fit)))
    return file.getvalue()


def from_bytes(content: bytes) -> Fit:
    """Return the fit that `to_bytes` was given."""
    with np.load(io.BytesIO(content)) as arrays:
        return _parse(json.loads(arrays["header"].tobytes()), arrays)
