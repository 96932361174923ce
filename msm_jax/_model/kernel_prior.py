"""The law of the kernels' locations and variances, for given hyperparameters."""

import math
from dataclasses import dataclass
from typing import Any, Protocol, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from msm_jax._model import base_measures
from msm_jax._model.tabulated import Tabulated
from msm_jax._numerics import binary_tree, variates
from msm_jax._numerics.special import LOG_SQRT_2PI, log_gamma_ratio
from msm_jax._numerics.variates import GammaDraw, Seed, stream

BASES = {"normal": base_measures.normal_quantile, "student": base_measures.student_quantile}

# A variance drawn from a heavy-tailed prior must not overflow float32.
_LOG_VARIANCE_RANGE = (-70.0, 80.0)


def variance_from_log(log_variance: Float[Array, "*n"]) -> Float[Array, "*n"]:
    return jnp.exp(jnp.clip(log_variance, *_LOG_VARIANCE_RANGE))


class KernelLaw(Protocol):
    """The sweep asks this of the kernels' prior. Arrays hold the nodes on their last axis."""

    @property
    def depth(self) -> int: ...

    @property
    def dim(self) -> int:
        """How many numbers a location has."""

    def path_to(self, location: Float[Array, "... n"]) -> Int[Array, "... n D+1"]: ...

    def location_log_density(self, location: Float[Array, "... n"]) -> Float[Array, "... n"]: ...

    def variance_statistic(self, variances: Float[Array, "... K"], /) -> Float[Array, "... K"]: ...

    def variance_log_kernel(
        self, statistic: Float[Array, "... K"], scale: Int[Array, "..."] | None = None, /
    ) -> Float[Array, "... K"]: ...

    def variance_log_normaliser(self) -> Float[Array, ""]: ...

    def log_normaliser(self, scale: Int[Array, "*n"]) -> Float[Array, "*n"]: ...

    def shape_log_density(self) -> Float[Array, ""]: ...

    def offsets(
        self,
        noise: Float[Array, "... M"],
        variances: Float[Array, "... M"],
        counts: Float[Array, " M"],
        /,
    ) -> Float[Array, "... M"]: ...

    def first(
        self, u: Float[Array, "d K"], noise: Float[Array, " K"]
    ) -> tuple[Float[Array, "... K"], Float[Array, "... K"]]: ...


@dataclass(frozen=True)
class KernelPrior:
    """Locations are centre + spread Z in cells, and variances lam decay^s (G_spike / spike) / G_k.

    G_a is a Gamma(a, 1) variate; without `spike` the middle factor is 1.
    """

    depth: int
    base: str | Tabulated
    centre: Float[Array, ""]
    spread: Float[Array, ""]
    k: Float[Array, ""]
    log_lam: Float[Array, ""]
    log_decay: Float[Array, ""]
    spike: Float[Array, ""] | None

    dim = 1

    @classmethod
    def of(cls, depth: int, base: str | Tabulated, *values: Any) -> Self:
        """Take the values (mu0, kappa0, k, lam, decay, spike)."""
        dtype = jnp.result_type(float, *(value for value in values if value is not None))
        mu0, kappa0, k, lam, decay = (jnp.asarray(value, dtype) for value in values[:5])
        spike = None if values[5] is None else jnp.asarray(values[5], dtype)
        if not isinstance(base, str):
            base = Tabulated(*(jnp.asarray(x, dtype) for x in base))
        return cls(depth, base, mu0, jnp.sqrt(kappa0), k, jnp.log(lam), jnp.log(decay), spike)

    @property
    def _quantile(self) -> base_measures.Quantile:
        return BASES[self.base] if isinstance(self.base, str) else self.base.quantile

    def standard_cells(self) -> tuple[Float[Array, " K"], Float[Array, " K"]]:
        """Return the ends of each node's cell for Z."""
        lower, upper = base_measures.cells(self._quantile, self.depth)
        return lower.astype(self.centre.dtype), upper.astype(self.centre.dtype)

    def cells(self) -> tuple[Float[Array, " K"], Float[Array, " K"]]:
        """Return each node's least and greatest location. Cells of one scale never touch."""
        # An infinite end must not meet the spread, or its gradient would be NaN.
        lower, upper = (
            self.centre
            + self.spread * jnp.where(jnp.isinf(z), 0, z)
            + jnp.where(jnp.isinf(z), z, 0)
            for z in self.standard_cells()
        )
        # A relative step, as the float just below 0 is subnormal and may be flushed to 0.
        size = jnp.abs(jnp.where(jnp.isinf(upper), 0, upper)) + 1e-6
        return lower, upper - jnp.finfo(upper.dtype).eps * size

    def path_to(self, location: Float[Array, "*n"]) -> Int[Array, "*n D+1"]:
        """Return the nodes whose cells hold each location, from the root down."""
        first_leaf = 2**self.depth - 1
        cuts = self.cells()[0][first_leaf + 1 :]
        leaf = first_leaf + jnp.sum(cuts <= location[..., None], -1, dtype=jnp.int32)
        return binary_tree.lineage(leaf, self.depth)

    def locations_at(self, fraction: Float[Array, "*n"], nodes: Any = ...) -> Float[Array, "*n"]:
        """Return the locations that cut off this `fraction` of the mass of each cell."""
        z = base_measures.locations_at(fraction, self._quantile, self.depth, nodes)
        return jnp.clip(self.centre + self.spread * z, *(end[nodes] for end in self.cells()))

    def location_log_density(self, location: Float[Array, "... n"]) -> Float[Array, "... n"]:
        """Return the log density of Z at the location."""
        z = (location - self.centre) / self.spread
        if not isinstance(self.base, str):
            return self.base.log_density(z)
        return -0.5 * z**2 - LOG_SQRT_2PI if self.base == "normal" else -1.5 * jnp.log(2 + z**2)

    def log_rate(self, scale: Int[Array, "*n"] | np.ndarray | None = None) -> Float[Array, "*n"]:
        """Return log(lam decay^s), at the given scales or at every node."""
        scale = binary_tree.scales(self.depth) if scale is None else scale
        return self.log_lam + jnp.asarray(scale, self.log_lam.dtype) * self.log_decay

    def variance_statistic(self, variances: Float[Array, "... K"]) -> Float[Array, "... K"]:
        """Return the log variances, which `variance_log_kernel` takes."""
        return jnp.log(variances)

    def variance_log_kernel(
        self, log_variance: Float[Array, "... K"], scale: Int[Array, "..."] | None = None
    ) -> Float[Array, "... K"]:
        """Return the log density of the log variance, less `variance_log_normaliser`."""
        excess = log_variance - self.log_rate(scale)
        if self.spike is None:
            return -self.k * excess - jnp.exp(-excess)
        return -self.k * excess - (self.k + self.spike) * jnp.logaddexp(
            0, -excess - jnp.log(self.spike)
        )

    def variance_log_normaliser(self) -> Float[Array, ""]:
        if self.spike is None:
            return -log_gamma_ratio(jnp.zeros(()), self.k)
        shapes = jnp.stack([self.k + self.spike, self.k, self.spike])
        both, wide, narrow = log_gamma_ratio(jnp.zeros(()), shapes)
        return both - wide - narrow - self.k * jnp.log(self.spike)

    def shape_log_density(self) -> Float[Array, ""]:
        """Return the log density of what the variances share, which here is nothing."""
        return jnp.zeros_like(self.k)

    def log_normaliser(self, scale: Int[Array, "*n"]) -> Float[Array, "*n"]:
        """Complete `location_log_density` plus `variance_log_kernel` to a log density.

        A cell of scale s holds 2^-s of G0, so truncating to it multiplies the density by 2^s.
        """
        constant = self.variance_log_normaliser() - jnp.log(self.spread)
        return constant + scale.astype(constant.dtype) * math.log(2)

    def offsets(
        self,
        noise: Float[Array, "... M"],
        variances: Float[Array, "... M"],
        counts: Float[Array, " M"],
    ) -> Float[Array, "... M"]:
        """Turn normals into the errors of means of `counts` values from each kernel."""
        return noise * jnp.sqrt(variances / counts)

    def first(
        self, u: Float[Array, "d K"], noise: Float[Array, " K"]
    ) -> tuple[Float[Array, "... K"], Float[Array, "... K"]]:
        """Make the kernels that start a chain, from (1, K) uniforms and (K,) normals."""
        log_variances = self.log_rate() - jnp.log(self.k) + noise * lax.rsqrt(self.k + 2)
        return self.locations_at(u[0]), variance_from_log(log_variances)

    def prior_draw(self, seed: Seed) -> GammaDraw:
        """Describe a prior draw of the locations and variances, each of shape (K,)."""
        log_rate = self.log_rate()
        u = variates.uniform(seed, log_rate.shape, log_rate.dtype)

        def finish(wide: Array, narrow: Array | float = 0) -> tuple[Array, Array]:
            spread = 0 if self.spike is None else narrow - jnp.log(self.spike)
            return self.locations_at(u), variance_from_log(log_rate + spread - wide)

        shapes = [self.k] if self.spike is None else [self.k, self.spike]
        return GammaDraw([shape * jnp.ones_like(u) for shape in shapes], finish)

    def sample(self, seed: Seed) -> tuple[Float[Array, " K"], Float[Array, " K"]]:
        return variates.draw_together(
            stream(seed, "gammas"), self.prior_draw(stream(seed, "locations"))
        )[0]
