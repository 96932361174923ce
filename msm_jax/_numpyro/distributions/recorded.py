"""The laws of a mixture's values as people record them: rounded, or known only by an interval."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from msm_jax._numerics import checks
from msm_jax._numpyro import private


class _Ends(constraints.Constraint):
    """A lower and an upper end, in order, and not both at the same infinity."""

    event_dim = 1

    def __call__(self, x: Any) -> Any:
        lower, upper = x[..., 0], x[..., 1]
        return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.zeros_like(prototype)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (), ((), {})


class Recorded(Distribution):
    """The law of a record of Y, which says that Y lies between two ends.

    The log probability of a record is that of its interval, or the log density if its ends are
    equal. `affine` and `select` act on Y before it is recorded.
    """

    pytree_data_fields: tuple[str, ...] = ("law",)
    law: Any

    def ends(self, value: ArrayLike) -> tuple[Array, Array]:
        """Return the interval that a record stands for."""
        raise NotImplementedError

    def record(self, exact: Array) -> Array:
        """Return the record of a value."""
        raise NotImplementedError

    def _of(self, law: Any) -> Self:
        raise NotImplementedError

    def affine(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> Self:
        """Return the law of the same kind of record of loc + scale x Y."""
        return self._of(self.law.affine(loc, scale))

    def select(self, group: ArrayLike) -> Self:
        """Return the law of each group number in `group`, for a density with `num_groups`."""
        return self._of(self.law.select(group))

    def truncated(self, low: ArrayLike | None = None, high: ArrayLike | None = None) -> Self:
        """Return the law of the same kind of record of Y, given that low < Y < high."""
        return self._of(self.law.truncated(low, high))

    def expand(self, batch_shape: tuple[int, ...]) -> Self:
        return self._of(self.law.expand(batch_shape))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.record(self.law.sample(key, sample_shape))

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        return self.law._log_span(*self.ends(value))


class Rounded(Recorded):
    """Y rounded to the nearest multiple of `width`. A value is the centre of its cell."""

    support = constraints.real
    pytree_data_fields = ("width",)

    def __init__(self, law: Any, width: ArrayLike) -> None:
        message = "width must be finite and at least 0"
        checks.require(width, lambda x: (x >= 0) & np.isfinite(x), message)
        shape = lax.broadcast_shapes(law.batch_shape, jnp.shape(width))
        self.law = law if shape == law.batch_shape else law.expand(shape)
        self.width = jnp.asarray(width, float)
        super().__init__(shape, validate_args=law._validate_args)

    def _of(self, law: Any) -> Self:
        return type(self)(law, self._widths())

    def _widths(self) -> Array:
        return self.law._lined_up(self.width)

    def ends(self, value: ArrayLike) -> tuple[Array, Array]:
        centre, half = jnp.asarray(value, float), self._widths() / 2
        return centre - half, centre + half

    def record(self, exact: Array) -> Array:
        width = self._widths()
        return jnp.where(
            width > 0, width * jnp.round(exact / jnp.where(width > 0, width, 1)), exact
        )


class Bracketed(Recorded):
    """Y known by its (lower, upper) ends, on the last axis. A draw's ends are equal."""

    support = _Ends()

    def __init__(self, law: Any) -> None:
        self.law = law
        super().__init__(law.batch_shape, (2,), validate_args=law._validate_args)

    def _of(self, law: Any) -> Self:
        return type(self)(law)

    def ends(self, value: ArrayLike) -> tuple[Array, Array]:
        require_ends(value)
        ends = jnp.asarray(value, float)
        return ends[..., 0], ends[..., 1]

    def record(self, exact: Array) -> Array:
        return jnp.stack([exact, exact], -1)


def require_ends(value: Any) -> None:
    if jnp.shape(value)[-1:] != (2,):
        raise ValueError(
            "A value of intervals() holds the lower and upper ends on its last axis, but has shape "
            f"{jnp.shape(value)}. Pass np.stack([lower, upper], -1)."
        )


private.after_scan(Recorded, lambda stacked: stacked._of(stacked.law._flattened()))
