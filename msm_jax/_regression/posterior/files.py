"""What covariates add to a saved fit, which docs/file-format.md specifies."""

from typing import Any

from msm_jax._data import labels
from msm_jax._posterior import files
from msm_jax._posterior.files import Archive, Contents
from msm_jax._regression.data.basis import Basis
from msm_jax._regression.data.covariates import Covariates
from msm_jax._regression.data.dataset import RegressionData
from msm_jax._regression.data.tables import Covariate, Table
from msm_jax._regression.model.effects import Effects
from msm_jax._regression.posterior.fit import RegressionFit


def contents(fit: RegressionFit) -> Contents:
    found, (header, arrays) = fit.data.covariates, files.contents(fit)
    effects = fit.draws.effects._asdict().items()
    arrays |= {f"effect_{name}": x for name, x in effects if x is not None}
    arrays["data_covariates"] = found.table.values
    for number, basis in enumerate(found.bases):
        arrays |= {f"knots_{number}": basis.knots, f"basis_{number}": basis.table}
    return header | {"covariates": _describe(found)}, arrays


def parse(header: Any, archive: Archive) -> RegressionFit:
    plain, found = files.parse(header, archive), _parse_covariates(header["covariates"], archive)
    curves = [archive(f"effect_{name}") for name in Effects._fields[:4]]
    nodes, (shared, own) = plain.draws.locations.shape, found.widths
    expected = [*[(*plain.shape, shared)] * 2, *[(*nodes, own)] * 2]
    files.require_shapes(zip(curves, expected, strict=True))
    files.require_shapes([(found.table.values, (len(plain.data.count), len(found.bases)))])
    if "effect_follows" in archive:
        curves.append(archive("effect_follows"))
        files.require_shapes([(curves[-1], nodes)])
    if plain.draws.atoms is not None:
        files.require_shapes([(plain.draws.atoms[..., 0], (*plain.shape, shared))])
    effects = Effects(*curves)
    draws, data = plain.draws._replace(effects=effects), RegressionData.of(plain.data, found)
    return RegressionFit(draws, plain.prior, data, plain.origin)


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


def _parse_covariates(header: Any, archive: Archive) -> Covariates:
    described, bases = [], []
    for number, column in enumerate(header["columns"]):
        categories = column["categories"] and tuple(map(labels.decode, column["categories"]))
        described.append(Covariate(labels.decode(column["name"]), categories))
        knots, at_knots = (archive(f"{name}_{number}") for name in ("knots", "basis"))
        bases.append(Basis(knots, at_knots, column["own"], categories is None, column["crossed"]))
    units = tuple(column.get("unit", "") for column in header["columns"])
    table = Table(tuple(described), header["named"], archive("data_covariates"), units)
    return Covariates(table, tuple(bases), header["amplitude"])
