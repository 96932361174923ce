"""Fitted laws as NumPyro distributions: a few hundred kernels, with a map, edges and masses.

As in NumPyro's zero-inflated laws, `log_prob` at a point mass is the log of its probability.
"""

from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp, ndtr
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from msm_jax._data.leaks import INDEX
from msm_jax._data.preparation import Preparation
from msm_jax._data.rounding import Rounding
from msm_jax._data.scaling import Scaling
from msm_jax._model import mixture
from msm_jax._model.mixture import Mixture
from msm_jax._numerics import variates
from msm_jax._numerics.special import LOG_SQRT_2PI

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(11)


def _static(chosen: Preparation) -> Preparation:
    """Return a preparation that can be hashed, and that subtracts the centre before it rounds."""
    chosen = replace(chosen, rounding=Rounding())
    if chosen.transform.kind != "linear":
        return chosen
    centred = replace(chosen.transform, pivot=chosen.scaling.centre)
    return replace(chosen, transform=centred, scaling=Scaling(0.0, chosen.scaling.scale))


def _standardise(chosen: Preparation, y: Array) -> tuple[Array, Array]:
    """Return z and log z'(y), for y moved within the bounds."""
    (centre, scale), transform = chosen.scaling, chosen.transform
    low, high = chosen.edges
    y = transform.interior(jnp.where(y < low, low, jnp.where(y > high, high, y)), jnp)
    slope = transform.log_slope(y, jnp) - float(np.log(scale))
    return (transform.forward(y, jnp) - centre) / scale, slope


def _restore(chosen: Preparation, z: Array) -> Array:
    centre, scale = chosen.scaling
    return jnp.clip(chosen.transform.inverse(centre + scale * z, jnp), *chosen.edges)


def _leaks(chosen: Preparation) -> list[tuple[int, float, float, float]]:
    """Return the outward direction, place, mass and scale of each guessed edge's leak."""
    sides = zip((-1, 1), chosen.edges, chosen.leaks, strict=True)
    return [(side, edge, *leak) for side, edge, leak in sides if leak.mass]


def _with_leaks(chosen: Preparation, y: Array, inside: Array) -> Array:
    """Return the log density of the rest, given that of the mixture within the bounds."""
    logs = jnp.where(
        (y < chosen.edges[0]) | (y > chosen.edges[1]), -jnp.inf, inside + chosen.log_inside
    )
    for side, edge, mass, scale in _leaks(chosen):
        past = jnp.maximum(side * (y - edge), 0) / scale
        own = float(np.log(mass * INDEX / scale)) - (INDEX + 1) * jnp.log1p(past)
        logs = jnp.where(past > 0, own, logs)
    return logs


def _leaked(chosen: Preparation, y: Array, levels: Array) -> Array:
    for side, edge, mass, scale in _leaks(chosen):
        tail = jnp.maximum(levels if side < 0 else 1 - levels, mass * 1e-6)
        y = jnp.where(tail < mass, edge + side * scale * ((mass / tail) ** (1 / INDEX) - 1), y)
    return y


def _constraint(low: Any, high: Any) -> constraints.Constraint:
    if np.isinf(high).all():
        return constraints.real if np.isinf(low).all() else constraints.greater_than_eq(low)
    return (
        constraints.less_than_eq(high) if np.isinf(low).all() else constraints.interval(low, high)
    )


class FittedColumn(Distribution):
    """The law of one column, from (K,) kernels and the (A,) chances of its point masses."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    pytree_data_fields = ("kernels", "chances")
    pytree_aux_fields = ("_chosen",)

    def __init__(self, kernels: Mixture, chances: Array, chosen: Preparation) -> None:
        self.kernels, self.chances, self._chosen = kernels, chances, _static(chosen)
        super().__init__()

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        return _constraint(*self._chosen.support)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        y = jnp.asarray(value, float)
        z, slope = _standardise(self._chosen, y)
        inside = mixture.logpdf(self.kernels, z) + slope - self._log_mass(self._ends[1])
        logs = _with_leaks(self._chosen, y, inside) + jnp.log1p(-self.chances.sum())
        for atom, chance in zip(self._chosen.atoms, self.chances, strict=True):
            logs = jnp.where(y == atom, jnp.log(chance), logs)
        return jnp.where(jnp.isnan(logs) & ~jnp.isnan(y), -jnp.inf, logs)

    def cdf(self, value: ArrayLike) -> Array:
        y = jnp.asarray(value, float)
        masses = ((y[..., None] >= self._atoms) * self.chances).sum(-1)
        return masses + (1 - self.chances.sum()) * self._rest_cdf(y)

    def icdf(self, q: ArrayLike) -> Array:
        q, chosen, share = jnp.asarray(q, float), self._chosen, 1 - self.chances.sum()
        tops = self.cdf(self._atoms)
        levels = jnp.clip((q - ((q[..., None] > tops) * self.chances).sum(-1)) / share, 0, 1)
        own = jnp.clip((levels - chosen.leaks[0].mass) / np.exp(chosen.log_inside), 0, 1)
        low, high = (mixture.cdf(self.kernels, end) for end in self._ends)
        y = _restore(chosen, mixture.quantile(self.kernels, low + own * (high - low)))
        y = _leaked(chosen, y, levels)
        for atom, top, chance in zip(chosen.atoms, tops, self.chances, strict=True):
            y = jnp.where((q <= top) & (q > top - chance), atom, y)
        return y

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        keys, (_, means, variances) = jax.random.split(key, 3), self.kernels
        nodes = jax.random.categorical(keys[0], self._log_shares(), shape=tuple(sample_shape))
        given = jnp.broadcast_arrays(means[nodes], jnp.sqrt(variances[nodes]), *self._ends)
        y = _restore(self._chosen, variates.truncated_normal(variates.seed_from(keys[1]), *given))
        levels = jax.random.uniform(keys[2], (2, *sample_shape), y.dtype)
        number = (levels[1][..., None] >= jnp.cumsum(self.chances)).sum(-1)
        y = _leaked(self._chosen, y, levels[0])
        return jnp.where(number < len(self.chances), jnp.append(self._atoms, 0)[number], y)

    @property
    def mean(self) -> Array:
        y, masses = self._quadrature()
        return (masses * y).sum()

    @property
    def variance(self) -> Array:
        y, masses = self._quadrature()
        return (masses * (y - self.mean) ** 2).sum()

    @property
    def _atoms(self) -> Array:
        return jnp.array(self._chosen.atoms, float)

    @property
    def _ends(self) -> Array:
        return jnp.asarray(self._chosen.standardise(np.array(self._chosen.edges)))

    def _log_mass(self, upper: Array) -> Array:
        return mixture.log_interval(self.kernels, self._ends[0], upper)

    def _log_shares(self) -> Array:
        """Return the log of each kernel's mass within the bounds."""
        return mixture.log_interval(Mixture(*(x[:, None] for x in self.kernels)), *self._ends)

    def _rest_cdf(self, y: Array) -> Array:
        chosen = self._chosen
        z = jnp.clip(_standardise(chosen, y)[0], *self._ends)
        inside = jnp.exp(self._log_mass(z) - self._log_mass(self._ends[1]))
        inside = jnp.where(y <= chosen.edges[0], 0, jnp.where(y >= chosen.edges[1], 1, inside))
        total = np.exp(chosen.log_inside).item() * inside
        for side, edge, mass, scale in _leaks(chosen):
            beyond = (1 + jnp.maximum(side * (y - edge), 0) / scale) ** -INDEX
            total += mass * (beyond if side < 0 else 1 - beyond)
        return total

    def _quadrature(self) -> tuple[Array, Array]:
        """Return points and their masses, for moments. The slight leaks are left out."""
        _, means, variances = (x[:, None] for x in self.kernels)
        low, high = (ndtr((end - means) / jnp.sqrt(variances)) for end in self._ends)
        levels = jnp.clip(low + ndtr(_NODES) * (high - low), 1e-7, 1 - 1e-7)
        y = _restore(self._chosen, means + jnp.sqrt(variances) * jax.scipy.special.ndtri(levels))
        masses = jax.nn.softmax(self._log_shares())[:, None] * _WEIGHTS / _WEIGHTS.sum()
        rest = (1 - self.chances.sum()) * masses
        return jnp.append(y, self._atoms), jnp.append(rest, self.chances)


class FittedTable(Distribution):
    """The law of d columns, from kernels for their standardised values as in `JointMixture`.

    Each column has its preparation, and the standardised `thresholds` of its masses' territories.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    pytree_data_fields = ("log_weights", "means", "roots")
    pytree_aux_fields = ("_chosen", "_thresholds")

    def __init__(self, kernels: Mixture, chosen: Any, thresholds: Any) -> None:
        self.log_weights, self.means = kernels.log_weights, kernels.locations.T
        factors = np.moveaxis(np.asarray(kernels.variances, float), -1, 0)
        self.roots = jnp.asarray(np.linalg.inv(factors))
        self._chosen, self._thresholds = tuple(map(_static, chosen)), tuple(thresholds)
        super().__init__(event_shape=(len(chosen),))

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:
        each = [_constraint(*chosen.support) for chosen in self._chosen]
        if all(x is constraints.real for x in each):
            return constraints.real_vector
        return constraints.independent(constraints.cat(each, -1, [1] * len(each)), 1)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        return jnp.vectorize(self._of_row, signature="(d)->()")(jnp.asarray(value, float))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        keys, shape = jax.random.split(key, 3), (*sample_shape, *self.event_shape)
        nodes = jax.random.categorical(keys[0], self.log_weights, shape=tuple(sample_shape))
        noise = jax.random.normal(keys[1], shape, self.means.dtype)
        z = self.means[nodes] + (self.roots[nodes] * noise[..., None, :]).sum(-1)
        levels, columns = jax.random.uniform(keys[2], (2, *shape), z.dtype), []
        for j, chosen in enumerate(self._chosen):
            y = _leaked(chosen, _restore(chosen, z[..., j]), levels[0, ..., j])
            state = (levels[1, ..., j, None] > self._below(j)[nodes]).sum(-1)
            atoms = jnp.array([*chosen.atoms, 0], float)
            columns.append(jnp.where(state < len(chosen.atoms), atoms[state], y))
        return jnp.stack(columns, -1)

    def _below(self, column: int) -> Array:
        """Return each kernel's mass below each threshold of a column; (K, A)."""
        sds = jnp.linalg.norm(self.roots[:, column], axis=-1, keepdims=True)
        return ndtr(
            (jnp.array(self._thresholds[column], float) - self.means[:, column, None]) / sds
        )

    def _of_row(self, row: Array) -> Array:
        logs, each = self.log_weights, []
        for j, (chosen, y) in enumerate(zip(self._chosen, row, strict=True)):
            at = jnp.append(y == jnp.array(chosen.atoms, float), True)
            chances = jnp.diff(self._below(j), axis=1, prepend=0.0, append=1.0)
            z, slope = _standardise(chosen, y)
            rest = at.argmax() == len(chosen.atoms)
            inside = (y >= chosen.edges[0]) & (y <= chosen.edges[1])
            logs += jnp.log(jnp.maximum(chances[:, at.argmax()], 1e-30))
            logs += jnp.where(rest, _with_leaks(chosen, y, slope), 0)
            each.append((z, rest & inside))
        z, seen = map(jnp.stack, zip(*each, strict=True))
        return logsumexp(logs + self._marginal_log_densities(z, seen))

    def _marginal_log_densities(self, z: Array, seen: Array) -> Array:
        """Return each kernel's log density of the columns that are `seen`.

        This is Gram-Schmidt on the rows of the roots, since a batch of LAPACK calls can hang.
        """
        rows, offsets = self.roots, jnp.where(seen, z - self.means, 0)
        logs = jnp.zeros(len(rows))
        for j in range(len(seen)):
            sd = jnp.linalg.norm(rows[:, j], axis=-1)
            error, axis = offsets[:, j] / sd, seen[j] * rows[:, j] / sd[:, None]
            logs -= seen[j] * (error**2 / 2 + jnp.log(sd) + LOG_SQRT_2PI)
            loadings = (rows * axis[:, None]).sum(-1)
            rows = rows - loadings[..., None] * axis[:, None]
            offsets = offsets - loadings * error[:, None]
        return logs
