"""The rows that a model draws from a density of several variables."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from msm_jax._model.mixture import Mixture
from msm_jax._multivariate.model import matrices, normal_kernels
from msm_jax._multivariate.moves.observations import UNALLOCATED, Vectors
from msm_jax._multivariate.moves.sweep import Joint
from msm_jax._numerics.variates import Seed
from msm_jax._numpyro.tracing.realisations import Realisations


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Allocated(Vectors):
    """Rows that are allocated, so that `Joint.assign` only makes the moves that follow."""

    def allocate(self, seed: Seed, mixture: Mixture, values: Array, nodes: Array | None) -> Array:
        assert nodes is not None
        return nodes


class JointRealisations(Realisations):
    """N exact rows. `group` is (n,), and the other fields are (d, n).

    In place of locations (..., n) and variances, its methods take locations (d, ..., n) and the
    factors (d, d, ..., n) of the precisions.
    """

    __slots__ = ()

    @classmethod
    def of(cls, flat: Realisations, dim: int) -> Self:
        """Take the realisations of the rows' n d numbers, row after row."""
        lower, loc, scale = (x.reshape(-1, dim).T for x in (flat.lower, flat.loc, flat.scale))
        return cls(lower, None, loc, scale, flat.group[::dim])

    def columns(self) -> Sequence[Realisations]:
        arrays = zip(self.lower, self.loc, self.scale, strict=True)
        return [Realisations(lower, None, loc, scale, self.group) for lower, loc, scale in arrays]

    def flat(self) -> Realisations:
        lower, loc, scale = (x.ravel() for x in (self.lower, self.loc, self.scale))
        return Realisations(lower, None, loc, scale, jnp.tile(self.group, len(self.lower)))

    def unit_variance(self) -> Array:
        return jnp.eye(len(self.lower), dtype=self.lower.dtype)[..., None]

    def axis_variances(self, variances: Array) -> Array:
        return 1 / matrices.total(variances**2)

    def log_kernels(self, locations: Array, variances: Array) -> Array:
        values = jnp.expand_dims(self.points(), range(1, locations.ndim - 1))
        return normal_kernels.log_density(locations, variances, values)

    def log_scale(self) -> Array:
        return jnp.log(self.scale).sum(0)

    def _order(self) -> Array:
        """Put masked rows last, where the sweep takes them for padding."""
        return jnp.argsort(~self.present, stable=True)

    def _rows(self, kind: type[Vectors]) -> Joint:
        return Joint.of(kind(self.points()[:, self._order()], self.present.sum(dtype=jnp.int32)))

    def parts(self, num_groups: int) -> Joint:
        return self._rows(Vectors)

    def allocated(self, nodes: Array) -> tuple[Joint, Array]:
        """Return parts that keep the rows at these nodes, and the nodes in their order."""
        return self._rows(_Allocated), jnp.where(self.present, nodes, UNALLOCATED)[self._order()]
