"""One fit of several variables."""

from dataclasses import dataclass

import jax

from msm_jax._model.mixture import Mixture
from msm_jax._multivariate.data.table import JointTable
from msm_jax._posterior.record import Record


@dataclass(frozen=True, eq=False)
class JointFit(Record):
    """Its draws hold the locations and factors of `JointPrior`, in the table's whitened frame."""

    data: JointTable

    @property
    def dim(self) -> int:
        return len(self.data.names)

    def mixtures(self) -> Mixture:
        """Return NumPy arrays, with one leading axis over all the draws."""
        arrays = Mixture(self.draws.log_weights[:, :, 0], *self.draws[1:3])
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), arrays)
