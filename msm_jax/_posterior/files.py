"""The saved-fit format, which docs/file-format.md specifies. Keep every old version readable."""

from typing import Any

import numpy as np

from msm_jax._data import labels
from msm_jax._data.basis import Basis
from msm_jax._data.covariates import Covariates
from msm_jax._data.dataset import Dataset
from msm_jax._data.rounding import Rounding
from msm_jax._data.scaling import Scaling
from msm_jax._data.tables import Covariate, Table
from msm_jax._model import priors
from msm_jax._model.effects import Effects
from msm_jax._numerics import heap
from msm_jax._posterior import archives
from msm_jax._posterior.archives import Location
from msm_jax._posterior.joint import files as joint
from msm_jax._posterior.joint.record import JointFit
from msm_jax._posterior.record import Draws, Fit, Origin

_ROW_FIELDS = ("lower", "upper", "width", "shift", "count", "group", "sampling_weights")


def write(path: Location, fit: Fit | JointFit) -> None:
    if isinstance(fit, JointFit):
        archives.write(path, joint.KIND, *joint.contents(fit))
    else:
        archives.write(path, "posterior", _header(fit), _arrays(fit))


def write_many(path: Location, fits: list[Fit]) -> None:
    arrays = {f"{i}/{name}": x for i, fit in enumerate(fits) for name, x in _arrays(fit).items()}
    archives.write(path, "posteriors", {"fits": list(map(_header, fits))}, arrays)


def read(path: Location) -> Any:
    """A `Fit`, a list of them, or a `JointFit`."""

    def parse_many(header: Any, archive: Any) -> Any:
        return [_parse(header | own, archive, f"{i}/") for i, own in enumerate(header["fits"])]

    parsers = {"posterior": _parse, "posteriors": parse_many, joint.KIND: joint.parse}
    return archives.read(path, parsers)


def _header(fit: Fit) -> dict[str, Any]:
    data = fit.data
    return fit.origin._asdict() | {
        "prior": priors.to_json(fit.prior),
        "name": data.name,
        "unit": data.unit,
        "centre": data.scaling.centre,
        "scale": data.scaling.scale,
        "resolution": data.resolution,
        "heaps": data.rounding.heaps,
        "uneven": data.rounding.uneven,
        "bounds": data.bounds and [None if np.isinf(end) else end for end in data.bounds],
        "groups": data.labels and [labels.encode(label) for label in data.labels],
        "covariates": data.covariates and _describe(data.covariates),
    }


def _describe(found: Covariates) -> dict[str, Any]:
    columns = [
        {
            "name": labels.encode(name),
            "categories": categories and [labels.encode(label) for label in categories],
            "unit": unit,
            "own": basis.own,
            "crossed": basis.crossed,
        }
        for (name, categories), unit, basis in zip(
            found.table.covariates, found.table.units, found.bases, strict=True
        )
    ]
    return {"named": found.table.named, "amplitude": found.amplitude, "columns": columns}


def _parse_covariates(header: Any, archive: Any, prefix: str) -> Covariates:
    described, bases = [], []
    for number, column in enumerate(header["columns"]):
        categories = column["categories"] and tuple(map(labels.decode, column["categories"]))
        described.append(Covariate(labels.decode(column["name"]), categories))
        knots, table = (archive[f"{prefix}{name}_{number}"] for name in ("knots", "basis"))
        bases.append(Basis(knots, table, column["own"], categories is None, column["crossed"]))
    units = tuple(column.get("unit", "") for column in header["columns"])
    table = Table(tuple(described), header["named"], archive[f"{prefix}data_covariates"], units)
    return Covariates(table, tuple(bases), header["amplitude"])


def _arrays(fit: Fit) -> dict[str, np.ndarray]:
    arrays = dict(zip(Draws._fields[:3], fit.draws[:3], strict=True))
    arrays |= {f"hyperparameter_{name}": x for name, x in fit.draws.hyperparameters.items()}
    if (found := fit.data.covariates) is not None and fit.draws.effects is not None:
        arrays |= {f"effect_{name}": x for name, x in fit.draws.effects._asdict().items()}
        arrays["data_covariates"] = found.table.values
        for number, basis in enumerate(found.bases):
            arrays |= {f"knots_{number}": basis.knots, f"basis_{number}": basis.table}
    columns = {name: getattr(fit.data, name) for name in _ROW_FIELDS}
    if not columns["shift"].any():
        del columns["shift"]
    return arrays | {f"data_{name}": x for name, x in columns.items() if x is not None}


def _parse(header: Any, archive: Any, prefix: str = "") -> Fit:
    prior = priors.from_json(header["prior"])
    names = sorted(priors.hyperpriors(prior))
    learned = {name: archive[f"{prefix}hyperparameter_{name}"] for name in names}
    log_weights, locations, variances = (archive[prefix + name] for name in Draws._fields[:3])
    draws = Draws(log_weights, locations, variances, learned)
    covariates = None
    if header.get("covariates"):
        covariates = _parse_covariates(header["covariates"], archive, prefix)
        effects = Effects(*(archive[f"{prefix}effect_{name}"] for name in Effects._fields))
        draws = draws._replace(effects=effects)
    low, high = header["bounds"] or (None, None)
    rows = {
        name: archive[key] for name in _ROW_FIELDS if (key := f"{prefix}data_{name}") in archive
    }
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
        covariates=covariates,
        name=header.get("name", ""),
        unit=header.get("unit", ""),
    )
    lead, size = draws.locations.shape[:2], heap.num_nodes(priors.depth_of(prior))
    expected = [
        (*lead, data.num_groups, size),
        (*lead, size),
        (*lead, size),
        *[lead] * len(learned),
    ]
    found = [x.shape for x in (*draws[:3], *learned.values())]
    if covariates is not None:
        shared, own = covariates.widths
        found += [x.shape for x in (*effects, covariates.table.values)]
        expected += [(*lead, shared)] * 2 + [(*lead, size, own)] * 2
        expected += [(*lead, size), (len(data.count), len(covariates.bases))]
    if found != expected or len({x.shape for x in rows.values()}) != 1:
        raise ValueError("its arrays do not fit together")
    return Fit(draws, prior, data, Origin(header["method"], header["thinning"], header["bins"]))
