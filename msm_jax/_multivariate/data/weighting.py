"""Turn a table's sampling weights into whole numbers of rows."""

import numpy as np

from msm_jax._data import scaling, survey
from msm_jax._multivariate.data.table import JointTable, Variable


def pseudo_sample(table: JointTable, weights: np.ndarray) -> JointTable:
    """Return as many rows as the weighted ones are worth, each about as often as its share.

    The counts are rounded along rows that are sorted by their levels and then by their leading
    principal component, which keeps the weighted shares of those.
    """
    size, dim = table.values.shape
    worth = survey.worth(np.zeros(size, int), np.ones(size, int), weights)
    if worth.sum() <= dim + 1:
        raise ValueError(
            f"Under these sampling_weights the table is worth {worth.sum():.1f} rows, too few for "
            f"{dim} columns. Trim the weights, or pass more data."
        )
    z = np.nan_to_num(table.frame.whiten(table.by_column(Variable.encode, table.values))).clip(
        -3, 3
    )
    leading = z @ np.linalg.eigh(z.T @ z)[1][:, -1]
    order = np.lexsort((leading, *table.values.T[table.discrete]))
    return table.at(np.sort(np.repeat(order, scaling.whole_counts(worth[order]))))
