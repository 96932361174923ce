"""What covariates add to a saved fit, which docs/file-format.md specifies."""

from typing import Any

import numpy as np

from msm_jax._data.reading import labels
from msm_jax._files import column
from msm_jax._files.column import Archive, Contents
from msm_jax._regression.data.basis import Basis
from msm_jax._regression.data.covariates import Covariates
from msm_jax._regression.data.dataset import RegressionData
from msm_jax._regression.data.tables import Covariate, Table
from msm_jax._regression.model.effects import Effects
from msm_jax._regression.posterior.fit import RegressionFit


def contents(fit: RegressionFit) -> Contents:
    found, (header, arrays) = fit.data.covariates, column.contents(fit)
    effects = fit.draws.effects._asdict().items()
    arrays |= {f"effect_{name}": x for name, x in effects if x is not None}
    arrays["data_covariates"] = found.table.values
    for number, basis in enumerate(found.bases):
        arrays |= {f"knots_{number}": basis.knots, f"basis_{number}": basis.table}
    return header | {"covariates": _describe(found)}, arrays


def parse(header: Any, archive: Archive) -> RegressionFit:
    plain = column.parse(header, archive)
    found = _parse_covariates(header["covariates"], archive, plain.data.count)
    curves = [archive(f"effect_{name}") for name in Effects._fields[:4]]
    nodes, (shared, own) = plain.draws.locations.shape, found.widths
    expected = [*[(*plain.shape, shared)] * 2, *[(*nodes, own)] * 2]
    column.require_shapes(zip(curves, expected, strict=True))
    column.require_shapes([(found.table.values, (len(plain.data.count), len(found.bases)))])
    if "effect_follows" in archive:
        curves.append(archive("effect_follows"))
        column.require_shapes([(curves[-1], nodes)])
    if plain.draws.atoms is not None:
        column.require_shapes([(plain.draws.atoms[..., 0], (*plain.shape, shared))])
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
            "gap_share": basis.gap_share,
        }
        for (name, categories), unit, basis in zip(
            found.table.covariates, found.table.units, found.bases, strict=True
        )
    ]
    return {"named": found.table.named, "amplitude": found.amplitude, "columns": columns}


def _parse_covariates(header: Any, archive: Archive, count: np.ndarray) -> Covariates:
    described, bases = [], []
    for number, entry in enumerate(header["columns"]):
        categories = entry["categories"] and tuple(map(labels.decode, entry["categories"]))
        described.append(Covariate(labels.decode(entry["name"]), categories))
        knots, at_knots = (archive(f"{name}_{number}") for name in ("knots", "basis"))
        sizes = entry["own"], categories is None, entry["crossed"], entry.get("gap_share", 0.0)
        bases.append(Basis(knots, at_knots, *sizes))
    units = tuple(entry.get("unit", "") for entry in header["columns"])
    table = Table(tuple(described), header["named"], archive("data_covariates"), units)
    return Covariates(table, count, tuple(bases), header["amplitude"])
