"""The saved-fit format, which docs/file-format.md specifies. Keep every old version readable."""

import json
import os
import secrets
import shutil
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from msm_jax._data import labels
from msm_jax._data.dataset import Dataset
from msm_jax._data.scaling import Scaling
from msm_jax._model import priors
from msm_jax._numerics import heap
from msm_jax._posterior.record import Draws, Fit, Origin

FORMAT = "msm_jax posterior"
VERSION = 1

_ROW_FIELDS = ("lower", "upper", "width", "count", "group")


class _NewerVersion(Exception):
    pass


def write(path: str | os.PathLike[str], fit: Fit) -> None:
    draws, prior, data, origin = fit.draws, fit.prior, fit.data, fit.origin
    header = {
        "format": FORMAT,
        "version": VERSION,
        "method": origin.method,
        "thinning": origin.thinning,
        "prior": priors.to_json(prior),
        "centre": data.scaling.centre,
        "scale": data.scaling.scale,
        "resolution": data.resolution,
        "bounds": data.bounds and [None if np.isinf(end) else end for end in data.bounds],
        "groups": data.labels and [labels.encode(label) for label in data.labels],
    }
    arrays: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    arrays |= dict(zip(Draws._fields[:3], draws[:3], strict=True))
    arrays |= {f"hyperparameter_{name}": x for name, x in draws.hyperparameters.items()}
    arrays |= {f"data_{name}": getattr(data, name) for name in _ROW_FIELDS}
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {path}: the folder {target.parent} does not exist."
        )
    if target.is_dir():
        raise IsADirectoryError(f"Cannot save to {path}: it is a folder. Add a file name.")
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with partial.open("xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> Fit:
    damage = (ValueError, TypeError, KeyError, EOFError, OSError, NotImplementedError, RuntimeError)
    with Path(path).expanduser().open("rb") as file:
        try:
            if not zipfile.is_zipfile(file):
                raise ValueError("it is not a whole .npz archive")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                return _parse(archive)
        except _NewerVersion as error:
            raise ValueError(
                f"{path} has format version {error}, but this msm_jax reads up to {VERSION}. "
                "Upgrade msm_jax to open it."
            ) from None
        except (*damage, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(
                f"{path} is damaged, or was not written by Posterior.save ({error}). "
                "Restore it from a copy, or fit again."
            ) from error


def _parse(archive: Any) -> Fit:
    header = json.loads(archive["header"].tobytes())
    if header["format"] != FORMAT:
        raise ValueError("it is of another format")
    if header["version"] > VERSION:
        raise _NewerVersion(header["version"])
    prior = priors.from_json(header["prior"])
    learned = {
        name: archive[f"hyperparameter_{name}"] for name in sorted(priors.hyperpriors(prior))
    }
    draws = Draws(archive["log_weights"], archive["locations"], archive["variances"], learned)
    low, high = header["bounds"] or (None, None)
    rows = {name: archive[f"data_{name}"] for name in _ROW_FIELDS}
    data = Dataset(
        **rows,
        labels=header["groups"] and tuple(map(labels.decode, header["groups"])),
        bounds=header["bounds"]
        and (-np.inf if low is None else low, np.inf if high is None else high),
        resolution=header["resolution"],
        scaling=Scaling(header["centre"], header["scale"]),
    )
    lead, size = draws.locations.shape[:2], heap.num_nodes(priors.depth_of(prior))
    expected = [
        (*lead, data.num_groups, size),
        (*lead, size),
        (*lead, size),
        *[lead] * len(learned),
    ]
    found = [x.shape for x in (*draws[:3], *learned.values())]
    if found != expected or len({x.shape for x in rows.values()}) != 1:
        raise ValueError("its arrays do not fit together")
    return Fit(draws, prior, data, Origin(header["method"], header["thinning"]))
