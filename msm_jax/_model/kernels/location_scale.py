"""Kernels of any shape, from its density and its cdf."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from msm_jax._model.kernels.protocol import Kernels, KernelTable
from msm_jax._numerics import devices, roots

_NARROW = 0.01
"""In scales. A shorter span takes the density at its middle, since its ends' cdfs would cancel."""


class Kernel(ABC):
    """The shape of a kernel, at location 0 and scale 1. Subclass it for `Prior(kernel=...)`.

    A node with location m and variance v has the kernel of m + sqrt(v) Z. Write the methods with
    `jax.numpy`, element by element. The density must be positive on the whole line, and should peak
    near 0 with a spread of about 1.

    Examples:
        >>> class Logistic(Kernel):
        ...     def log_density(self, z):
        ...         return jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)
        ...
        ...     def cdf(self, z):
        ...         return jax.nn.sigmoid(z)
        >>> round(float(Logistic().quantile(jnp.array(0.75))), 3)
        1.099
    """

    @abstractmethod
    def log_density(self, z: Float[Array, "*n"]) -> Float[Array, "*n"]:
        """Return the log density of Z, at finite values."""

    @abstractmethod
    def cdf(self, z: Float[Array, "*n"]) -> Float[Array, "*n"]:
        """Return P(Z <= z), at finite values."""

    def sf(self, z: Float[Array, "*n"]) -> Float[Array, "*n"]:
        """Return P(Z > z). Override it to keep the digits of a far upper tail."""
        return 1 - self.cdf(z)

    def quantile(self, level: Float[Array, "*n"]) -> Float[Array, "*n"]:
        """Return the inverse of `cdf`. Override it to make predictive draws sooner."""
        return roots.by_halving(self.cdf, level)

    def __repr__(self) -> str:
        settings = (f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({', '.join(settings)})"


def check_shape(kernel: Kernel) -> None:
    """Refuse a kernel whose methods are not those of one positive density."""
    z = np.sinh(np.linspace(-3, 3, 2001))
    with jax.core.eval_context():
        logs, below, above = (
            np.asarray(f(jnp.asarray(z)), float)
            for f in (kernel.log_density, kernel.cdf, kernel.sf)
        )
        far = jnp.array([-1e12, 1e12])
        ends = np.asarray(kernel.cdf(far) + jnp.exp(kernel.log_density(far)))
    name = type(kernel).__name__
    if logs.shape != z.shape or not np.isfinite(logs).all():
        raise ValueError(f"{name}.log_density must be finite at every z, element by element.")
    masses = np.diff(z) * (np.exp(logs[1:]) + np.exp(logs[:-1])) / 2
    errors = [*(below[0] + np.cumsum(masses) - below[1:]), *(below + above - 1), *(ends - [0, 1])]
    if not np.max(np.abs(errors)) < 2e-3:
        raise ValueError(
            f"{name}.cdf must be the integral of its density, from 0 to 1, and sf the rest."
        )


@dataclass(frozen=True)
class Shape:
    """A kernel, known by what it computes. So an edited one never meets an old compiled program."""

    kernel: Kernel = field(compare=False, repr=False)
    name: str

    @classmethod
    def of(cls, kernel: Kernel) -> Self:
        methods = kernel.log_density, kernel.cdf, kernel.sf
        with jax.core.eval_context():
            program = jax.make_jaxpr(lambda z: [method(z) for method in methods])(np.zeros(2))
        parts = str(program).encode(), *(np.asarray(x).tobytes() for x in program.consts)
        return cls(kernel, hashlib.sha256(b"".join(parts)).hexdigest())


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _apply(method: Callable[[Array], Array], z: Array) -> Array:
    """Return `method(z)`. Where its slope overflows, far out, that is taken as 0."""
    return method(z).astype(z.dtype)


@_apply.defjvp
def _apply_jvp(
    method: Callable[[Array], Array], primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    z = primals[0]
    value, slope = (x.astype(z.dtype) for x in jax.jvp(method, (z,), (jnp.ones_like(z),)))
    return value, jnp.where(jnp.abs(slope) < 1e15, slope, 0) * tangents[0]


def _log_mass(kernel: Kernel, low: Array, high: Array) -> Array:
    """Return log P(low < Z < high), from the nearer tail."""

    def tails(z: Array) -> tuple[Array, Array]:
        finite = jnp.where(jnp.isinf(z), 0, z)
        below, above = _apply(kernel.cdf, finite), _apply(kernel.sf, finite)
        return jnp.where(jnp.isinf(z), z > 0, below), jnp.where(jnp.isinf(z), z < 0, above)

    (below_low, above_low), (below_high, above_high) = tails(low), tails(high)
    mass = jnp.where(low > 0, above_low - above_high, below_high - below_low)
    return jnp.log(jnp.maximum(mass, jnp.finfo(mass.dtype).tiny ** 0.9))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LocationScaleTable(KernelTable):
    centre: Float[Array, "*K"]
    scale: Float[Array, "*K"]
    log_inside: Float[Array, "*K"]
    shape: Shape = field(metadata={"static": True})

    @property
    def mode(self) -> Float[Array, "*K"]:
        return self.centre

    @property
    def log_peak(self) -> Float[Array, "*K"]:
        return self._log_shape(jnp.zeros_like(self.scale)) - jnp.log(self.scale) - self.log_inside

    def _log_shape(self, z: Array) -> Array:
        return _apply(self.shape.kernel.log_density, z)

    def standard(self, values: Array) -> Array:
        # An infinite value must not meet the scale, or the gradient would be NaN.
        infinite = jnp.isinf(values)
        return jnp.where(
            infinite, values, (jnp.where(infinite, 0, values) - self.centre) / self.scale
        )

    def falloff(self, values: Float[Array, "*#n"]) -> Float[Array, "*n"]:
        z = (values - self.centre) / self.scale
        return self._log_shape(jnp.zeros((), z.dtype)) - self._log_shape(z)

    def log_span(
        self, lower: Float[Array, "*#n"], upper: Float[Array, "*#n"]
    ) -> Float[Array, "*n"]:
        unbounded = jnp.isinf(upper - lower)
        length, middle = (jnp.where(unbounded, 1, x) for x in (upper - lower, (lower + upper) / 2))
        narrow = ~unbounded & (length < _NARROW * self.scale)
        log_mass = _log_mass(self.shape.kernel, self.standard(lower), self.standard(upper))
        wide = log_mass - jnp.log(jnp.where(length > 0, length, 1))
        return jnp.where(narrow, self.log_density(middle), wide - self.log_inside)

    def within(self, u: Array, lower: Array, upper: Array) -> Array:
        """Return the points that cut off the share `u` of each kernel's mass in its span."""
        kernel = self.shape.kernel
        low, high = (
            jnp.exp(_log_mass(kernel, -jnp.inf * u, self.standard(x))) for x in (lower, upper)
        )
        margin = jnp.finfo(u.dtype).eps
        z = kernel.quantile(jnp.clip(low + u * (high - low), margin**2, 1 - margin))
        return jnp.clip(self.centre + self.scale * z, lower, upper)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LocationScale(Kernels):
    """Between any `bounds` (2,), each kernel is truncated, and its location is kept inside."""

    bounds: Float[Array, " 2"] | None
    shape: Shape = field(metadata={"static": True})

    has_statistics = False
    table_type: ClassVar[Any] = LocationScaleTable

    def kernel_table(
        self, locations: Float[Array, "*K"], variances: Float[Array, "*K"]
    ) -> LocationScaleTable:
        locations, scales = jnp.broadcast_arrays(locations, jnp.sqrt(variances))
        if self.bounds is None:
            return self.table_type(locations, scales, jnp.zeros_like(scales), self.shape)
        whole = self.table_type(jnp.clip(locations, *self.bounds), scales, 0, self.shape)
        log_inside = _log_mass(self.shape.kernel, *map(whole.standard, self.bounds))
        return self.table_type(whole.centre, scales, log_inside, self.shape)

    def sample(
        self, generator: np.random.Generator, kernel_table: LocationScaleTable
    ) -> np.ndarray:
        bounds = (
            np.array([-np.inf, np.inf]) if self.bounds is None else np.asarray(self.bounds, float)
        )
        with jax.enable_x64(True), devices.on_the_cpu():
            u = jnp.asarray(generator.uniform(size=np.shape(kernel_table.scale)))
            return np.asarray(kernel_table.within(u, *jnp.asarray(bounds)))
