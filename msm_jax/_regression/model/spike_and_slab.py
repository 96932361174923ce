"""The spike-and-slab prior of the covariates' effects.

A curve is a sum of T terms: a covariate's line, its bends, its categories, or its products with
the others. A term is 0, or it is included with a lognormal size, and then its coefficients are
normal with that sd. Its chance of inclusion is learned for each role, and is far less if its
covariate is not active.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msm_jax._numerics import variates
from msm_jax._numerics.devices import product
from msm_jax._numerics.variates import Seed, stream
from msm_jax._regression.model.effects import Effects, predict

ROLES = TREND, SPREAD, SLOPES, GATES = range(4)
CHANCES = np.array([0.02, 0.1, 0.3, 0.6, 0.9])
"""That a term of an active covariate is included. Each role has one, and all are equally likely."""

EXCLUDED_FACTOR = 0.02

_BLOCK = 1024

_LOG_SIZES = np.log([0.4, 0.25, 0.25, 0.6])
"""Sharper gates and freer slopes would rival the trend and the spread, and trap the chains."""

_LOG_SIZE_SDS = np.array([1.2, 0.8, 1.0, 0.6])
_POWERS_OF_AMPLITUDE = np.array([0.7, 0, 0.3, 0])

_PLAIN_SIZE = 0.5
"""In residual sds. A term of the trend that the pilot finds larger is never wholly excluded."""

_PILOT_SHARE = 0.5
"""Of the pilot's size beyond that, which such a term keeps as its least sd."""


class Columns(NamedTuple):
    """A (P, n) table and, unless large, its transpose, which speeds up `gram`."""

    table: Any
    by_row: Any

    def predict(self, coefficients: Array) -> Array:
        return predict(coefficients, self.table)

    def gram(self, weights: Array) -> Array:
        # Its diagonal is raised a little, so that collinear columns have a Cholesky factor.
        if self.by_row is None:
            matrix = self._gram_by_blocks(weights)
        else:
            matrix = product("pn,nq->pq", self.table * weights, self.by_row)
        identity = jnp.eye(len(matrix), dtype=matrix.dtype)
        return matrix * (1 + 30 * jnp.finfo(matrix.dtype).eps * identity)

    def _gram_by_blocks(self, weights: Array) -> Array:
        """Form the Gram matrix with no second table in memory."""
        size = math.gcd(len(weights), _BLOCK)

        def add(number: Array, total: Array) -> Array:
            table, own = (
                lax.dynamic_slice_in_dim(x, number * size, size, -1) for x in (self.table, weights)
            )
            return total + product("pn,qn->pq", table * own, table)

        empty = jnp.zeros((len(self.table),) * 2, weights.dtype)
        return lax.fori_loop(0, len(weights) // size, add, empty)


class Design(NamedTuple):
    """The columns of n rows. Each table's first column is 1, and all padding is 0."""

    shared: Columns
    """P of them, for the trend and the spread."""
    own: Columns
    """Q of them, for each kernel's slopes and gate."""
    shared_terms: Any
    """(P, T): each column's share of a term's variance. The first column belongs to all."""
    own_terms: Any
    """(Q, T)."""
    covariate: Any
    """(T, p): 1 where a term belongs to a covariate. A product may belong to two."""
    log_amplitude: Any
    """Of the spread of y over that of its residuals."""
    pilot: Any
    """(P,): a trend to start from."""
    pilot_sizes: Any
    """(T,), with 0 for a term that starts excluded."""
    log_own_scale: Any = 0.0
    """Of the slopes and the gates. It is below 0 only in a warm-up."""


class Curve(NamedTuple):
    """Its coefficients are `CurveLaw.sds` x `noise`."""

    noise: Array
    """(..., P) standard normals."""
    sizes: Array
    """(..., T) standard normals."""
    included: Array
    """(..., T) booleans."""


def has_columns(terms: Array) -> Array:
    return (terms[1:] > 0).any(0)


class CurveLaw(NamedTuple):
    terms: Array
    log_size: Array
    log_size_sd: Array
    least_variances: Array
    chances: Array
    """(T,)."""

    @property
    def usable(self) -> Array:
        """The flags (T,) of the terms that have a column in this role, and may be included."""
        return has_columns(self.terms)

    def sds(self, sizes: Array, included: Array) -> Array:
        variances = jnp.where(included, jnp.exp(2 * (self.log_size + self.log_size_sd * sizes)), 0)
        return jnp.sqrt((variances[..., None, :] * self.terms).sum(-1) + self.least_variances)

    def coefficients(self, curve: Curve) -> Array:
        return self.sds(curve.sizes, curve.included) * curve.noise

    def sample(self, seed: Seed, shape: tuple[int, ...] = ()) -> Curve:
        width, count = self.terms.shape
        u = variates.uniform(seed, (*shape, width + 2 * count), self.terms.dtype)
        normals = variates.to_normal(u[..., :-count])
        included = (u[..., -count:] < self.chances) & self.usable
        return Curve(normals[..., :width], normals[..., width:], included)


class Latents(NamedTuple):
    """A chain keeps these of the covariates. Slopes and gates lead with the K nodes."""

    trend: Curve
    spread: Curve
    slopes: Curve
    gates: Curve
    active: Array
    """(p,) booleans."""
    chances: Array
    """(4,), by role."""
    values: Array
    """(n,)."""
    completions: Array | None = None
    """(n,): which each row holds, if any covariates are missing."""


def chance_active(design: Design) -> Array:
    """Return the prior chance that a covariate is active, which is less in a wide table."""
    return jnp.clip(4 / num_covariates(design), 0.15, 0.7)


def num_covariates(design: Design) -> Array:
    """Count the covariates, without their padding."""
    return jnp.maximum(design.covariate.max(0).sum(), 1)


def inclusion_factors(design: Design, active: Array) -> Array:
    """Return what multiplies each term's chance of inclusion; (..., p) -> (..., T)."""
    excluded = ((design.covariate > 0) & ~active[..., None, :]).any(-1)
    return jnp.where(excluded, EXCLUDED_FACTOR, 1).astype(design.covariate.dtype)


def _least_variances(design: Design, role: int, terms: Array) -> Array:
    """Return the variances (P,) that a role's coefficients have with every term excluded."""
    if role == TREND:
        # Gated kernels can stand in for a plain trend, and once it is excluded they never let go.
        sizes = _PILOT_SHARE * jnp.maximum(design.pilot_sizes - _PLAIN_SIZE, 0)
        return (terms * sizes**2).sum(-1)
    # A gate always has a level of its own, so that including a term is a small step.
    return jnp.zeros(len(terms), terms.dtype).at[0].set(float(role == GATES))


def curve_laws(design: Design, active: Array, chances: Array) -> list[CurveLaw]:
    """Return the law of the curves in each role."""
    factors, laws = inclusion_factors(design, active), []
    for role in ROLES:
        terms = design.own_terms if role >= SLOPES else design.shared_terms
        widening = float(_POWERS_OF_AMPLITUDE[role]) * design.log_amplitude
        least = _least_variances(design, role, terms)
        centre, sd = float(_LOG_SIZES[role]) + widening, float(_LOG_SIZE_SDS[role])
        centre += design.log_own_scale if role >= SLOPES else 0
        laws.append(CurveLaw(terms, centre, sd + widening / 2, least, chances[role] * factors))
    return laws


def effects_of(design: Design, latents: Latents) -> Effects:
    pairs = zip(curve_laws(design, latents.active, latents.chances), latents[:4], strict=True)
    trend, spread, slopes, gates = (law.coefficients(curve) for law, curve in pairs)
    return Effects(trend, spread, slopes, gates)


def start(seed: Seed, design: Design, values: Array, size: int) -> Latents:
    """Start at the pilot's trend, so the kernels first meet residuals. The rest is random."""
    dtype = values.dtype
    active, chances = jnp.ones(design.covariate.shape[1], bool), jnp.full(4, 0.3, dtype)
    laws = curve_laws(design, active, chances * lax.rsqrt(num_covariates(design)))
    included, law = design.pilot_sizes > 0, laws[TREND]
    sizes = (jnp.log(jnp.where(included, design.pilot_sizes, 1)) - law.log_size) / law.log_size_sd
    sds, spread = law.sds(sizes, included), laws[SPREAD].sample(stream(seed, "spread"))
    return Latents(
        Curve(design.pilot / jnp.where(sds > 0, sds, jnp.inf), sizes, included),
        spread._replace(included=jnp.zeros_like(included)),
        laws[SLOPES].sample(stream(seed, "slopes"), (size,)),
        laws[GATES].sample(stream(seed, "gates"), (size,)),
        active,
        chances,
        values,
    )
