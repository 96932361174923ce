"""The saved form of a joint fit, which docs/file-format.md specifies."""

from typing import Any

from msm_jax._data.reading import labels
from msm_jax._files import column, migrations
from msm_jax._files.column import Archive, Contents
from msm_jax._model import priors
from msm_jax._multivariate.data.table import JointTable, Variable
from msm_jax._multivariate.data.whitening import Frame
from msm_jax._multivariate.posterior.record import JointFit
from msm_jax._numerics import binary_tree

_DRAWS = ("log_weights", "locations", "factors")
_ROWS = ("values", "width", "shift")


def contents(fit: JointFit) -> Contents:
    data, (header, arrays) = fit.data, column.record_contents(fit, _DRAWS)
    columns = [
        {"name": labels.encode(x.name), "unit": x.unit, "thresholds": x.thresholds}
        | column.encode_preparation(x.preparation)
        for x in data.variables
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
    draws = column.parse_draws(archive, _DRAWS, header["hyperparameters"])
    frame = Frame(*(archive(f"frame_{name}") for name in Frame._fields))
    values, width, shift = (archive(f"data_{name}") for name in _ROWS)

    lead = draws.locations.shape[:2]
    dim = len(columns)
    size = binary_tree.num_nodes(priors.depth_of(prior))
    expected = [(*lead, 1, size), (*lead, dim, size), (*lead, dim, dim, size), (dim,), (dim,)]
    expected += [(dim, dim), *[(len(values), dim)] * 3]
    column.require_shapes(zip((*draws[:3], *frame, values, width, shift), expected, strict=True))
    variables = tuple(_variable(migrations.of_joint_column(x, header["version"])) for x in columns)
    table = JointTable(variables, header["named"], values, width, shift, frame)
    return JointFit(draws, prior, table, column.parse_origin(header))


def _variable(entry: Any) -> Variable:
    chosen, thresholds = column.decode_preparation(entry), tuple(entry["thresholds"])
    if len(thresholds) != len(chosen.atoms):
        raise ValueError("its point masses do not fit together")
    return Variable(labels.decode(entry["name"]), entry["unit"], chosen, thresholds)
