"""The saved form of a fit, which docs/file-format.md specifies. Keep every version readable."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from msm_jax._data.dataset import Dataset
from msm_jax._data.leaks import Leak
from msm_jax._data.preparation import Preparation
from msm_jax._data.reading import labels
from msm_jax._data.rounding import Rounding
from msm_jax._data.scaling import Scaling
from msm_jax._data.survey import Tilt
from msm_jax._data.transform import WHOLE_LINE, Transform
from msm_jax._files import migrations
from msm_jax._model import priors
from msm_jax._numerics import binary_tree
from msm_jax._posterior.fit import Fit
from msm_jax._posterior.record import Draws, Origin, Record

Contents = tuple[dict[str, Any], dict[str, Any]]
"""A header for JSON, and named arrays."""

_ROW_FIELDS = (
    *("lower", "upper", "width", "shift", "count", "group", "sampling_weights", "worth"),
    *("window_lower", "window_upper", "errors"),
)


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
    """Return what every kind of fit saves, with these `names` for its weights and kernels."""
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
    return Origin(
        header["method"], header["thinning"], header.get("law", ""), header.get("runs", 0)
    )


def require_shapes(pairs: Iterable[tuple[np.ndarray, tuple[int, ...]]]) -> None:
    if any(array.shape != shape for array, shape in pairs):
        raise ValueError("its arrays do not fit together")


def _encode_ends(ends: tuple[float, float]) -> list[float | None]:
    return [None if np.isinf(end) else end for end in ends]


def _decode_ends(ends: list[float | None]) -> tuple[float, float]:
    low, high = (x if end is None else end for end, x in zip(ends, WHOLE_LINE, strict=True))
    return low, high


def encode_preparation(chosen: Preparation) -> dict[str, Any]:
    """Return the keys that a header gives to a column's preparation. JSON has no infinity."""
    transform = asdict(chosen.transform)
    transform |= {name: _encode_ends(transform[name]) for name in ("ends", "edges")}
    return {
        **chosen.scaling._asdict(),
        "bounds": chosen.bounds and _encode_ends(chosen.bounds),
        "leaks": chosen.leaks,
        "atoms": chosen.atoms,
        "transform": transform | {"reach": _encode_ends((0, transform["reach"]))[1]},
        "resolution": chosen.rounding.unit,
        "uneven": chosen.rounding.uneven,
        "bins": chosen.bins,
        "tilt": chosen.tilt,
        "period": chosen.period,
    }


def decode_preparation(header: Any) -> Preparation:
    transform = dict(header["transform"])
    if transform:
        transform |= {name: _decode_ends(transform[name]) for name in ("ends", "edges")}
        transform |= {"reach": transform["reach"] or np.inf, "insets": tuple(transform["insets"])}
    return Preparation(
        Scaling(header["centre"], header["scale"]),
        header["bounds"] and _decode_ends(header["bounds"]),
        tuple(header["atoms"]),
        Transform(**transform),
        Rounding(header["resolution"], header["uneven"]),
        header["bins"],
        (Leak(*header["leaks"][0]), Leak(*header["leaks"][1])),
        header["tilt"] and Tilt(*header["tilt"]),
        header.get("period", 0.0),
    )


def contents(fit: Fit) -> Contents:
    data, (header, arrays) = fit.data, record_contents(fit, Draws._fields[:3])
    header |= encode_preparation(data.preparation) | {
        "name": data.name,
        "unit": data.unit,
        "groups": data.labels and [labels.encode(label) for label in data.labels],
        "covariates": None,
    }
    arrays |= {f"data_{name}": getattr(data, name) for name in _ROW_FIELDS}
    arrays |= {"atoms": fit.draws.atoms, "units": fit.draws.units}
    arrays["data_shift"] = data.shift if data.shift.any() else None
    return header, {name: x for name, x in arrays.items() if x is not None}


def parse(header: Any, archive: Archive) -> Fit:
    rows = {name: archive(f"data_{name}") for name in _ROW_FIELDS if f"data_{name}" in archive}
    header, rows = migrations.of_column(header, {"shift": np.zeros_like(rows["width"])} | rows)
    prior, chosen = priors.from_json(header["prior"]), decode_preparation(header)
    draws = parse_draws(archive, Draws._fields[:3], sorted(priors.hyperpriors(prior)))
    data = Dataset(
        **rows,
        preparation=chosen,
        labels=header["groups"] and tuple(map(labels.decode, header["groups"])),
        name=header["name"],
        unit=header["unit"],
    )
    lead, size = draws.locations.shape[:2], binary_tree.num_nodes(priors.depth_of(prior))
    expected = (*lead, data.num_groups, size), (*lead, size), (*lead, size)
    require_shapes(zip(draws[:3], expected, strict=True))
    require_shapes((column, data.count.shape) for column in rows.values())
    if chosen.atoms:
        draws = draws._replace(atoms=archive("atoms"))
        columns = draws.atoms.shape[2] if header["covariates"] else data.num_groups
        require_shapes([(draws.atoms, (*lead, columns, len(chosen.atoms)))])
    if "units" in archive:
        draws = draws._replace(units=archive("units"))
        require_shapes([(draws.units, (*lead, data.num_groups, 2))])
    return Fit(draws, prior, data, parse_origin(header))
