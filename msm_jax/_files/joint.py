"""The saved form of a joint fit, which docs/file-format.md specifies."""

from typing import Any

from msm_jax._data.reading import labels
from msm_jax._data.reading.frames import ColumnType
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
    columns = [_describe(x) | column.encode_preparation(x.preparation) for x in data.variables]
    header |= {
        "hyperparameters": list(fit.draws.hyperparameters),
        "named": data.named,
        "columns": columns,
        "library": data.library,
    }
    arrays |= {f"frame_{name}": x for name, x in data.frame._asdict().items()}
    arrays |= {f"data_{name}": getattr(data, name) for name in _ROWS}
    return header, arrays | ({} if data.given is None else {"data_given": data.given})


def _describe(variable: Variable) -> dict[str, Any]:
    return {
        "name": labels.encode(variable.name),
        "unit": variable.unit,
        "thresholds": variable.thresholds,
        "discrete": variable.discrete,
        "categories": variable.categories and labels.encode(variable.categories),
        "kind": variable.column_type.kind,
        "declared": labels.encode(variable.column_type.declared),
        "grid": variable.grid,
    }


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
    given = archive("data_given") if "data_given" in archive else None
    table = JointTable(
        variables, header["named"], values, width, shift, frame, header.get("library", ""), given
    )
    return JointFit(draws, prior, table, column.parse_origin(header))


def _variable(entry: Any) -> Variable:
    chosen, thresholds = column.decode_preparation(entry), tuple(entry["thresholds"])
    if len(thresholds) != len(chosen.atoms):
        raise ValueError("its point masses do not fit together")
    variable = Variable(labels.decode(entry["name"]), entry["unit"], chosen, thresholds)
    if "kind" not in entry:
        return variable
    return variable._replace(
        discrete=entry["discrete"],
        categories=entry["categories"] and labels.decode(entry["categories"]),
        column_type=ColumnType(entry["kind"], labels.decode(entry["declared"])),
        grid=tuple(entry["grid"]),
    )
