"""Condition normal kernels on a row, one column at a time, whatever the row's gaps and levels.

A level says only that a latent value lies in a cell. What it leaves of a kernel is replaced by the
normal with the same mean and covariance. So the chance of several levels is approximate, but those
of all their combinations sum to exactly 1.

Arrays are float64, on the columns' own scales, and lead with the columns.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from msm_jax._multivariate.posterior.record import JointFit
from msm_jax._numerics.programs import Program
from msm_jax._numerics.special import LOG_SQRT_2PI
from msm_jax._workarounds import materialise

_FARTHEST = 30.0


class Normals(NamedTuple):
    mean: Any
    """(d, ...)."""
    covariance: Any
    """(d, d, ...)."""

    @classmethod
    def of(cls, fit: JointFit, draws: np.ndarray, nodes: np.ndarray) -> Self:
        """Return the kernels of these draws and nodes, which broadcast."""
        (_, locations, factors), axes = fit.mixtures(), fit.data.frame.axes
        roots = axes @ np.linalg.inv(np.asarray(factors[draws, :, :, nodes], float))
        means, covariances = np.asarray(locations)[draws, :, nodes] @ axes.T, roots @ roots.mT
        return cls(np.moveaxis(means, -1, 0), np.moveaxis(covariances, (-2, -1), (0, 1)))

    def ordered(self, columns: np.ndarray) -> "Normals":
        return Normals(self.mean[columns], self.covariance[columns][:, columns])

    def after(self, lower: Array, upper: Array, noise: Any, cell: bool) -> tuple[Array, "Normals"]:
        """Return the log likelihood of the first column's ends, and the law of the others.

        Equal ends are a value, seen with the variance `noise`. Unless they may be a `cell`, any
        others are a gap.
        """
        variance = self.covariance[0, 0] + noise
        scale, exact = lax.rsqrt(variance), lower == upper
        low, high = ((end - self.mean[0]) * scale for end in (lower, upper))
        logs, shift, shrinkage = _truncated(low, high) if cell else (0.0, 0.0, 0.0)
        logs = jnp.where(exact, jnp.log(scale) - low**2 / 2 - LOG_SQRT_2PI, logs)
        shift = materialise(jnp.where(exact, low, shift) * scale)
        shrinkage, cross = (
            materialise(jnp.where(exact, 1, shrinkage) / variance),
            self.covariance[1:, 0],
        )
        covariance = self.covariance[1:, 1:] - cross[:, None] * cross * shrinkage
        return logs, Normals(
            self.mean[1:] + cross * shift, materialise(covariance) if len(cross) else covariance
        )


def _truncated(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Return a standard normal's log mass in a cell, its mean there, and 1 less its variance."""
    low, high = (jnp.clip(end, -_FARTHEST, _FARTHEST) for end in (low, high))
    side = jnp.where(low > 0, -1, 1)
    mass = materialise(jnp.maximum(side * (ndtr(side * high) - ndtr(side * low)), 1e-300))
    first, last = (jnp.exp(-(end**2) / 2 - LOG_SQRT_2PI) / mass for end in (low, high))
    mean = first - last
    return jnp.log(mass), mean, jnp.clip(mean**2 + high * last - low * first, 0, 1)


@Program
def log_likelihoods(kernels: Normals, ends: Array, noise: Array, continuous: int) -> Array:
    """Return (draws, K, R) logs, of kernels (d, draws, K) at (2, d, R) ends with (d, R) noise.

    The first `continuous` columns have no cells.
    """

    def one(draw: Normals) -> Array:
        law, total = jax.tree.map(lambda x: x[..., None], draw), jnp.zeros(())
        for column, own in enumerate(noise):
            logs, law = law.after(*ends[:, column], own, column >= continuous)
            total += logs
        return total

    return lax.map(one, jax.tree.map(lambda x: jnp.moveaxis(x, -2, 0), kernels))


@Program
def draw_gaps(kernels: Normals, ends: Array, noise: Array, normals: Array) -> Array:
    """Return (d, ...) values, whose last are drawn from the standard `normals` where they are gaps.

    No gap may come before a column that is known.
    """

    def step(law: Normals, column: tuple[Array, ...]) -> tuple[Normals, Array]:
        (lower, upper), noise, normal = column
        value = law.mean[0] + jnp.sqrt(jnp.maximum(law.covariance[0, 0], 0)) * normal
        gap = jnp.isinf(lower) & jnp.isinf(upper)
        rest = law.after(jnp.where(gap, value, lower), jnp.where(gap, value, upper), noise, True)[1]
        # Padding keeps the shapes, so that one step is compiled for all the columns.
        spare = [(0, 1)] + [(0, 0)] * value.ndim
        return Normals(jnp.pad(rest.mean, spare), jnp.pad(rest.covariance, [(0, 1), *spare])), value

    return lax.scan(step, kernels, (ends.swapaxes(0, 1), noise, normals))[1]


def given_cells(kernels: Normals, ends: np.ndarray) -> tuple[np.ndarray, Normals]:
    """Return the log chance of the first columns' (2, q) cells, and the law of the others."""
    total = np.zeros(())
    with jax.enable_x64(True):
        for lower, upper in ends.T:
            logs, kernels = jax.device_get(_after_cell(kernels, lower, upper))
            total = total + logs
    return total, kernels


@Program
def _after_cell(kernels: Normals, lower: Array, upper: Array) -> tuple[Array, Normals]:
    return kernels.after(lower, upper, 0.0, True)
