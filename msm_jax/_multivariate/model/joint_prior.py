"""The law of the kernels of several variables. Locations are (d, K), and precisions (d, d, K).

Where a kernel of one variable has a variance, these have the factor R of `wishart`.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import LogNormal

from msm_jax._model import priors
from msm_jax._model.kernel_prior import KernelPrior
from msm_jax._model.priors import Prior
from msm_jax._multivariate.model import matrices, wishart
from msm_jax._numerics import binary_tree, variates
from msm_jax._numerics.variates import GammaDraw, Seed, stream

MAX_COLUMNS = 20


def pooling_prior() -> LogNormal:
    return LogNormal(0.0, 1.5, validate_args=False)


class Shared(NamedTuple):
    """The covariances of all the nodes have these in common. Without `spike` they are (I, 0)."""

    shape: Array
    """(d, d): A ~ Wishart with 2 spike + d - 1 degrees of freedom and mean I."""
    pooling: Array
    """How closely they follow it."""

    @classmethod
    def none(cls, dim: int, dtype: Any) -> "Shared":
        return cls(jnp.eye(dim, dtype=dtype), jnp.zeros((), dtype))


def axis_nodes(depth: int, dim: int) -> np.ndarray:
    """Return each node's side along each axis, as a node of that axis's own tree; (d, K).

    The split below scale s halves axis s mod d.
    """
    sides = np.zeros((dim, binary_tree.num_nodes(depth)), np.int32)
    for child, scale in enumerate(binary_tree.scales(depth)[1:], 1):
        sides[:, child], axis = sides[:, (child - 1) // 2], (scale - 1) % dim
        sides[axis, child] = 2 * sides[axis, child] + 2 - child % 2
    return sides


@dataclass(frozen=True)
class JointPrior:
    """Each axis of G0 is the G0 of `line`, and a precision at scale s is Wishart:

        freedom  v = (1 + pooling) (2 k + d - 1)
        rate     B = (1 + pooling) 2 lam decay^s A

    so that `pooling` leaves its mean alone. For d = 1, A = 1 and no pooling, this is `line`.
    """

    line: KernelPrior
    shared: Shared

    @classmethod
    def of(cls, fixed: Prior, shared: Shared) -> Self:
        return cls(priors.kernel_prior(fixed), shared)

    @property
    def depth(self) -> int:
        return self.line.depth

    @property
    def dim(self) -> int:
        return len(self.shared.shape)

    @property
    def freedom(self) -> Array:
        return (1 + self.shared.pooling) * (2 * self.line.k + self.dim - 1)

    @property
    def shape_freedom(self) -> Array:
        assert self.line.spike is not None
        return 2 * self.line.spike + self.dim - 1

    def log_rate(self, scale: Array | np.ndarray | None = None) -> Array:
        """Return log(B / A), at the given scales or at every node."""
        return self.line.log_rate(scale) + jnp.log(2 + 2 * self.shared.pooling)

    def rate(self, scale: Array | None = None) -> Array:
        """Return b, at a vector of scales or at every node."""
        return self.shared.shape[..., None] * jnp.exp(self.log_rate(scale))

    def sides(self) -> tuple[KernelPrior, np.ndarray]:
        """Return the law along one axis, and `axis_nodes` in its tree."""
        return replace(self.line, depth=-(-self.depth // self.dim)), axis_nodes(
            self.depth, self.dim
        )

    def cells(self) -> tuple[Array, Array]:
        """Return the least and greatest location of each node."""
        axis, nodes = self.sides()
        lower, upper = axis.cells()
        return lower[nodes], upper[nodes]

    def locations_at(self, fraction: Array) -> Array:
        """Return the locations that cut off `fraction` of each cell's mass along each axis."""
        axis, nodes = self.sides()
        return axis.locations_at(fraction, nodes)

    def path_to(self, location: Array) -> Array:
        """Return the nodes whose cells hold each location; (..., d, M) -> (..., M, D + 1)."""
        splits = np.arange(self.depth)
        along = self.sides()[0].path_to(jnp.moveaxis(location, -2, -1))
        goes_right = 1 - along[..., splits % self.dim, splits // self.dim + 1] % 2
        leaf = (goes_right << splits[::-1].astype(np.int32)).sum(-1, dtype=jnp.int32)
        return binary_tree.lineage(leaf + (2**self.depth - 1), self.depth)

    def location_log_density(self, location: Array) -> Array:
        """Return the log density of G0, less its scale; (..., d, M) -> (..., M)."""
        return self.line.location_log_density(location).sum(-2)

    def log_cell_factor(self, scale: Array) -> Array:
        """Complete `location_log_density` to the log density at a node of this scale."""
        return scale.astype(self.line.spread.dtype) * math.log(2) - self.dim * jnp.log(
            self.line.spread
        )

    def variance_statistic(self, factors: Array) -> Array:
        """Return log tr(A P) and log det(A P); (2, ...)."""
        shape = self.shared.shape.reshape(*self.shared.shape.shape, *(1,) * (factors.ndim - 2))
        trace = (matrices.product(factors, shape) * factors).sum((0, 1))
        log_det = 2 * matrices.log_diagonal(factors) + wishart.log_det(shape)
        return jnp.stack([jnp.log(trace), log_det])

    def variance_log_kernel(self, statistic: Array, scale: Array | None = None) -> Array:
        """Return P's log density, less its normaliser and what no hyperparameter changes."""
        log_rate = self.log_rate(scale) - jnp.log(self.freedom)
        excess = statistic[1] + self.dim * log_rate + self.dim - jnp.exp(statistic[0] + log_rate)
        return self.freedom / 2 * excess

    def variance_log_normaliser(self) -> Array:
        return -wishart.log_normaliser(self.freedom, jnp.zeros(()), self.dim)

    def shape_log_density(self) -> Array:
        """Return the log density of A, less what `spike` does not change."""
        shape, freedom = self.shared.shape, self.shape_freedom
        excess = wishart.log_det(shape) + self.dim - jnp.trace(shape)
        return freedom / 2 * excess - wishart.log_normaliser(freedom, jnp.zeros(()), self.dim)

    def log_normaliser(self, scale: Array) -> Array:
        return self.variance_log_normaliser() + self.log_cell_factor(scale)

    def offsets(self, noise: Array, factors: Array, counts: Array) -> Array:
        """Turn (..., d, K) normals into errors of means of `counts` values from a kernel."""
        roots = matrices.invert(factors) / jnp.sqrt(counts)
        return matrices.total(roots[:, j] * noise[..., j, None, :] for j in range(self.dim))

    def first(self, u: Array, noise: Array) -> tuple[Array, Array]:
        """Make the kernels that start a chain, from (d, K) uniforms and (K,) normals."""
        log_variances = self.line.log_rate() - jnp.log(self.line.k) + noise / 4
        factors = jnp.eye(self.dim, dtype=u.dtype)[..., None] * jnp.exp(-log_variances / 2)
        return self.locations_at(u), factors

    def prior_draw(self, seed: Seed) -> GammaDraw:
        """Describe a prior draw of the locations and factors."""
        size, dtype = binary_tree.num_nodes(self.depth), self.freedom.dtype
        u = variates.uniform(seed, (self.dim + 1, self.dim, size), dtype)

        def finish(log_gammas: Array) -> tuple[Array, Array]:
            factors = wishart.factor(log_gammas, variates.to_normal(u[1:]), self.rate())
            return self.locations_at(u[0]), factors

        return GammaDraw([wishart.gamma_shapes(jnp.full(size, self.freedom), self.dim)], finish)

    def sample(self, seed: Seed) -> tuple[Array, Array]:
        return variates.draw_together(
            stream(seed, "gammas"), self.prior_draw(stream(seed, "kernels"))
        )[0]


def sample_shape(seed: Seed, freedom: Array, rate: Array) -> Array:
    """Draw one (d, d) Wishart matrix."""
    log_gammas = variates.log_gamma(
        stream(seed, "gammas"), wishart.gamma_shapes(freedom, len(rate))
    )
    noise = variates.normal(stream(seed, "noise"), rate.shape, rate.dtype)
    return matrices.gram(wishart.factor(log_gammas, noise, rate))
