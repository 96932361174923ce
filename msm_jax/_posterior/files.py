"""The saved form of a fit, which docs/file-format.md specifies. Keep every version readable."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from msm_jax._data import labels
from msm_jax._data.dataset import Dataset
from msm_jax._data.rounding import Rounding
from msm_jax._data.scaling import Scaling
from msm_jax._model import priors
from msm_jax._numerics import binary_tree
from msm_jax._posterior.fit import Fit
from msm_jax._posterior.record import Draws, Origin, Record

Contents = tuple[dict[str, Any], dict[str, np.ndarray]]
"""A header for JSON, and named arrays."""

_ROW_FIELDS = ("lower", "upper", "width", "shift", "count", "group", "sampling_weights")


@dataclass(frozen=True)
class Archive:
    """Calling this reads an array of one fit, whose names in the file have a `prefix`."""

    arrays: Any
    prefix: str = ""

    def __call__(self, name: str) -> np.ndarray:
        return self.arrays[self.prefix + name]

    def __contains__(self, name: str) -> bool:
        return self.prefix + name in self.arrays


def record_contents(fit: Record, names: Sequence[str]) -> Contents:
    """This is what every kind of fit saves, with these `names` for its weights and kernels."""
    arrays = dict(zip(names, fit.draws[:3], strict=True))
    arrays |= {f"hyperparameter_{name}": x for name, x in fit.draws.hyperparameters.items()}
    return fit.origin._asdict() | {"prior": priors.to_json(fit.prior)}, arrays


def parse_draws(archive: Archive, names: Sequence[str], learned: Iterable[str]) -> Draws:
    log_weights, locations, variances = map(archive, names)
    draws: Draws[None] = Draws(
        log_weights, locations, variances, {x: archive(f"hyperparameter_{x}") for x in learned}
    )
    require_shapes((x, locations.shape[:2]) for x in draws.hyperparameters.values())
    return draws


def parse_origin(header: Any) -> Origin:
    return Origin(header["method"], header["thinning"], header["bins"])


def require_shapes(pairs: Iterable[tuple[np.ndarray, tuple[int, ...]]]) -> None:
    if any(array.shape != shape for array, shape in pairs):
        raise ValueError("its arrays do not fit together")


def contents(fit: Fit) -> Contents:
    data, (header, arrays) = fit.data, record_contents(fit, Draws._fields[:3])
    header |= {
        "name": data.name,
        "unit": data.unit,
        "centre": data.scaling.centre,
        "scale": data.scaling.scale,
        "resolution": data.resolution,
        "heaps": data.rounding.heaps,
        "uneven": data.rounding.uneven,
        "bounds": data.bounds and [None if np.isinf(end) else end for end in data.bounds],
        "groups": data.labels and [labels.encode(label) for label in data.labels],
        "covariates": None,
    }
    columns = {name: getattr(fit.data, name) for name in _ROW_FIELDS}
    if not columns["shift"].any():
        del columns["shift"]
    return header, arrays | {f"data_{name}": x for name, x in columns.items() if x is not None}


def parse(header: Any, archive: Archive) -> Fit:
    prior = priors.from_json(header["prior"])
    draws = parse_draws(archive, Draws._fields[:3], sorted(priors.hyperpriors(prior)))
    low, high = header["bounds"] or (None, None)
    rows = {name: archive(f"data_{name}") for name in _ROW_FIELDS if f"data_{name}" in archive}
    rows.setdefault("shift", np.zeros_like(rows["width"]))
    if header["version"] == 1:
        heaps = np.unique(rows["lower"][rows["width"] > header["resolution"]]).tolist()
        header |= {"bins": 0, "heaps": heaps, "uneven": ""}
    data = Dataset(
        **rows,
        labels=header["groups"] and tuple(map(labels.decode, header["groups"])),
        bounds=header["bounds"]
        and (-np.inf if low is None else low, np.inf if high is None else high),
        rounding=Rounding(header["resolution"], tuple(header["heaps"]), header["uneven"]),
        scaling=Scaling(header["centre"], header["scale"]),
        name=header.get("name", ""),
        unit=header.get("unit", ""),
    )
    lead, size = draws.locations.shape[:2], binary_tree.num_nodes(priors.depth_of(prior))
    expected = (*lead, data.num_groups, size), (*lead, size), (*lead, size)
    require_shapes(zip(draws[:3], expected, strict=True))
    require_shapes((column, data.count.shape) for column in rows.values())
    return Fit(draws, prior, data, parse_origin(header))
