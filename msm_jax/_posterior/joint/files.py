"""The saved form of a joint fit, which docs/file-format.md specifies."""

from typing import Any

import numpy as np

from msm_jax._data import labels
from msm_jax._data.joint.table import JointTable
from msm_jax._data.joint.whitening import Frame
from msm_jax._data.rounding import Rounding
from msm_jax._model import priors
from msm_jax._numerics import heap
from msm_jax._posterior.joint.record import JointFit
from msm_jax._posterior.record import Draws, Origin

KIND = "joint posterior"

_DRAWS = ("log_weights", "locations", "factors")
_ROWS = ("values", "width", "shift")


def contents(fit: JointFit) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and the arrays."""
    data = fit.data
    columns = [
        {"name": labels.encode(name), "resolution": x.unit, "heaps": x.heaps, "uneven": x.uneven}
        | {"unit": unit}
        for name, x, unit in zip(data.names, data.rounding, data.units, strict=True)
    ]
    header = fit.origin._asdict() | {
        "prior": priors.to_json(fit.prior),
        "hyperparameters": list(fit.draws.hyperparameters),
        "named": data.named,
        "columns": columns,
    }
    arrays = dict(zip(_DRAWS, fit.draws[:3], strict=True))
    arrays |= {f"hyperparameter_{name}": x for name, x in fit.draws.hyperparameters.items()}
    arrays |= {f"frame_{name}": x for name, x in data.frame._asdict().items()}
    arrays |= {f"data_{name}": getattr(data, name) for name in _ROWS}
    return header, arrays


def parse(header: Any, archive: Any) -> JointFit:
    prior, columns = priors.from_json(header["prior"]), header["columns"]
    learned = {name: archive[f"hyperparameter_{name}"] for name in header["hyperparameters"]}
    log_weights, locations, factors = (archive[name] for name in _DRAWS)
    frame = Frame(*(archive[f"frame_{name}"] for name in Frame._fields))
    values, width, shift = (archive[f"data_{name}"] for name in _ROWS)

    lead, dim, size = locations.shape[:2], len(columns), heap.num_nodes(priors.depth_of(prior))
    expected = [(*lead, 1, size), (*lead, dim, size), (*lead, dim, dim, size), (dim,), (dim,)]
    expected += [(dim, dim), *[(len(values), dim)] * 3, *[lead] * len(learned)]
    found = (log_weights, locations, factors, *frame, values, width, shift, *learned.values())
    if list(map(np.shape, found)) != expected:
        raise ValueError("its arrays do not fit together")
    names = tuple(labels.decode(column["name"]) for column in columns)
    assumed = tuple(Rounding(x["resolution"], tuple(x["heaps"]), x["uneven"]) for x in columns)
    units = tuple(column.get("unit", "") for column in columns)
    return JointFit(
        Draws(log_weights, locations, factors, learned),
        prior,
        JointTable(names, header["named"], values, width, shift, assumed, frame, units),
        Origin(header["method"], header["thinning"], header["bins"]),
    )
