"""One multiscale mixture of several variables as a NumPyro distribution."""

from typing import Any, ClassVar, NoReturn

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from msm_jax._model.mixture import Mixture
from msm_jax._multivariate.model import matrices, normal_kernels
from msm_jax._numpyro import private

_NEEDS_KERNELS = (
    "A density with dim= needs its kernels. LocScaleReparam leaves them out, so it cannot rebuild "
    "this law. Remove it from the site: MSMGibbs needs none."
)


def _for_one_variable(name: str) -> Any:
    def unsupported(self: "JointMixture", *args: Any, **kwargs: Any) -> NoReturn:
        raise NotImplementedError(
            f"{name} is for a density of one variable, but this one has dim={self.dim}. It has no "
            "groups, cdf or quantiles, and its values cannot be rounded, censored or truncated."
        )

    return unsupported


@jax.jit
def _log_density(mixture: Mixture, value: Array) -> Array:
    """Take (..., d) values, and arrays (..., K), (..., d, K) and (..., d, d, K)."""
    kernel = jnp.vectorize(normal_kernels.log_density, signature="(d,k),(d,d,k),(d,1)->(k)")
    return jax.nn.logsumexp(mixture.log_weights + kernel(*mixture[1:], value[..., None]), -1)


def _roots(factors: Array) -> Array:
    """Invert (..., d, d, K) factors to lower triangular roots of the covariances."""
    inverses = matrices.invert(jnp.moveaxis(factors, (-3, -2), (0, 1)))
    return jnp.moveaxis(inverses, (0, 1), (-3, -2))


class JointMixture(Distribution):
    """The law of loc + scale x e, for e from sum_k w_k N(locations_k, (R_k' R_k)^-1).

    `msm.density(name, dim=d)` returns one. Its event shape is (d,).

    Args:
        log_weights: (K,).
        locations: (d, K).
        factors: (d, d, K), the lower triangular R.
        loc: Broadcasts against (..., d), as `scale` does.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "loc": constraints.real_vector,
        "scale": constraints.independent(constraints.positive, 1),
    }
    support = constraints.real_vector
    pytree_data_fields = ("log_weights", "locations", "factors", "loc", "scale")
    pytree_aux_fields = ("_rank", "_listener")

    def __init__(
        self,
        log_weights: Array | None = None,
        locations: Array | None = None,
        factors: Array | None = None,
        *,
        loc: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        validate_args: bool | None = None,
        _listener: Any = None,
    ) -> None:
        if log_weights is None or locations is None or factors is None:
            raise TypeError(_NEEDS_KERNELS)
        self.log_weights, self.locations, self.factors = log_weights, locations, factors
        self._rank, self._listener = locations.ndim, _listener
        shape = lax.broadcast_shapes(locations.shape[:-1], jnp.shape(loc), jnp.shape(scale))
        self.loc, self.scale = (
            jnp.broadcast_to(jnp.asarray(x, float), shape) for x in (loc, scale)
        )
        super().__init__(shape[:-1], shape[-1:], validate_args=validate_args)

    @property
    def dim(self) -> int:
        return self.locations.shape[-2]

    def _arrays(self) -> tuple[Array, Array, Array]:
        return self.log_weights, self.locations, self.factors

    def _standard(self) -> Mixture:
        """Line the kernels up with `loc`, after `scan` or `vmap` has put axes in front."""
        if not (lead := self.locations.ndim - self._rank):
            return Mixture(*self._arrays())
        ones = (1,) * (self.loc.ndim + 1 - self.locations.ndim)
        return Mixture(*(x.reshape(x.shape[:lead] + ones + x.shape[lead:]) for x in self._arrays()))

    def _with(self, loc: ArrayLike, scale: ArrayLike) -> "JointMixture":
        return JointMixture(
            *self._standard(),
            loc=loc,
            scale=scale,
            validate_args=self._validate_args,
            _listener=self._listener,
        )

    def _flattened(self) -> "JointMixture":
        return self._with(self.loc, self.scale)

    def affine(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> "JointMixture":
        """Return the law of loc + scale x Y, variable by variable, for a positive `scale`."""
        for name, x in (("loc", loc), ("scale", scale)):
            if jnp.shape(x)[-1:] not in ((), (1,), (self.dim,)):
                raise ValueError(
                    f"{name} has shape {jnp.shape(x)}, but its last axis must hold the density's "
                    f"dim={self.dim} variables. For one number in each row, pass {name}[..., None]."
                )
        return self._with(loc + scale * self.loc, scale * self.scale)

    def expand(self, batch_shape: tuple[int, ...]) -> "JointMixture":
        # NumPyro's own wrapper would hide `affine`.
        return self._with(jnp.broadcast_to(self.loc, (*batch_shape, self.dim)), self.scale)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        node_key, noise_key = jax.random.split(key)
        log_weights, locations, factors = self._standard()
        shape = (*sample_shape, *self.loc.shape)
        nodes = jax.random.categorical(node_key, log_weights, shape=shape[:-1])

        def of_nodes(x: Array, event_dim: int) -> Array:
            chosen = nodes.reshape(*nodes.shape, *(1,) * (event_dim + 1))
            return jnp.take_along_axis(jnp.expand_dims(x, range(chosen.ndim - x.ndim)), chosen, -1)

        noise = jax.random.normal(noise_key, shape, locations.dtype)
        offsets = (of_nodes(_roots(factors), 2)[..., 0] * noise[..., None, :]).sum(-1)
        return self.loc + self.scale * (of_nodes(locations, 1)[..., 0] + offsets)

    def log_prob(self, value: ArrayLike) -> Array:
        require_rows(value, self.dim)
        return self._log_prob(value)

    @validate_sample
    def _log_prob(self, value: ArrayLike) -> Array:
        standard = (value - self.loc) / self.scale
        return _log_density(self._standard(), standard) - jnp.log(self.scale).sum(-1)

    def _average(self, by_node: Array) -> Array:
        return (jnp.exp(self._standard().log_weights)[..., None, :] * by_node).sum(-1)

    @property
    def mean(self) -> Array:
        return self.loc + self.scale * self._average(self._standard().locations)

    @property
    def variance(self) -> Array:
        _, locations, factors = self._standard()
        between = (locations - self._average(locations)[..., None]) ** 2
        return self.scale**2 * self._average(between + (_roots(factors) ** 2).sum(-2))

    cdf = _for_one_variable("cdf")
    icdf = _for_one_variable("icdf")
    log_cdf = _for_one_variable("log_cdf")
    log_survival = _for_one_variable("log_survival")
    log_interval = _for_one_variable("log_interval")
    rounded = _for_one_variable("rounded")
    intervals = _for_one_variable("intervals")
    truncated = _for_one_variable("truncated")
    select = _for_one_variable("select")


def require_rows(value: ArrayLike, dim: int) -> None:
    """Refuse values of another width, since a last axis of 1 would broadcast in silence."""
    if jnp.shape(value)[-1:] != (dim,):
        raise ValueError(
            f"The density has dim={dim}, so its values need a last axis of {dim}, but these have "
            f"shape {jnp.shape(value)}."
        )


private.after_scan(JointMixture, JointMixture._flattened)
