"""The saved form of a joint fit, which docs/file-format.md specifies."""

from typing import Any

from msm_jax._data import labels
from msm_jax._data.rounding import Rounding
from msm_jax._model import priors
from msm_jax._multivariate.data.table import JointTable
from msm_jax._multivariate.data.whitening import Frame
from msm_jax._multivariate.posterior.record import JointFit
from msm_jax._numerics import binary_tree
from msm_jax._posterior import files
from msm_jax._posterior.files import Archive, Contents

_DRAWS = ("log_weights", "locations", "factors")
_ROWS = ("values", "width", "shift")


def contents(fit: JointFit) -> Contents:
    data, (header, arrays) = fit.data, files.record_contents(fit, _DRAWS)
    columns = [
        {"name": labels.encode(name), "resolution": x.unit, "heaps": x.heaps, "uneven": x.uneven}
        | {"unit": unit}
        for name, x, unit in zip(data.names, data.rounding, data.units, strict=True)
    ]
    header |= {
        "hyperparameters": list(fit.draws.hyperparameters),
        "named": data.named,
        "columns": columns,
    }
    arrays |= {f"frame_{name}": x for name, x in data.frame._asdict().items()}
    arrays |= {f"data_{name}": getattr(data, name) for name in _ROWS}
    return header, arrays


def parse(header: Any, archive: Archive) -> JointFit:
    prior, columns = priors.from_json(header["prior"]), header["columns"]
    draws = files.parse_draws(archive, _DRAWS, header["hyperparameters"])
    frame = Frame(*(archive(f"frame_{name}") for name in Frame._fields))
    values, width, shift = (archive(f"data_{name}") for name in _ROWS)

    lead, dim, size = (
        draws.locations.shape[:2],
        len(columns),
        binary_tree.num_nodes(priors.depth_of(prior)),
    )
    expected = [(*lead, 1, size), (*lead, dim, size), (*lead, dim, dim, size), (dim,), (dim,)]
    expected += [(dim, dim), *[(len(values), dim)] * 3]
    files.require_shapes(zip((*draws[:3], *frame, values, width, shift), expected, strict=True))
    names = tuple(labels.decode(column["name"]) for column in columns)
    assumed = tuple(Rounding(x["resolution"], tuple(x["heaps"]), x["uneven"]) for x in columns)
    units = tuple(column.get("unit", "") for column in columns)
    return JointFit(
        draws,
        prior,
        JointTable(names, header["named"], values, width, shift, assumed, frame, units),
        files.parse_origin(header),
    )
