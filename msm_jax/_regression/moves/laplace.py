"""The one move of every curve: new sizes, with new coefficients from a Laplace approximation.

A step includes or excludes one term, or jitters the sizes. The coefficients are whitened under the
approximation at the old sizes, partly refreshed, and coloured under that at the new ones. For a
normal likelihood that integrates them out; for any other, the Metropolis test makes it exact.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from msm_jax._numerics import variates
from msm_jax._numerics.devices import product
from msm_jax._numerics.pytrees import either
from msm_jax._numerics.variates import Seed
from msm_jax._regression.model.spike_and_slab import Columns, Curve, CurveLaw
from msm_jax._workarounds import for_each_matrix, materialise


class Likelihood(NamedTuple):
    columns: Columns
    terms: Callable[[Array], Array]
    """The log likelihood of each row, as a function of the curve at that row alone."""
    information: Array | None
    """(P, P), if it does not depend on the curve. Otherwise the scores give it."""


class _Expansion(NamedTuple):
    """A quadratic that stands in for the log likelihood."""

    terms: Array
    linear: Array
    information: Array


def _expand(likelihood: Likelihood, coefficients: Array) -> _Expansion:
    columns, of_rows, information = likelihood
    predictor = columns.predict(coefficients)
    terms, scores = jax.jvp(of_rows, (predictor,), (jnp.ones_like(predictor),))
    scores = materialise(scores)
    information = columns.gram(scores**2) if information is None else information
    linear = product("pn,n->p", columns.table, scores) + (information * coefficients).sum(-1)
    return _Expansion(terms, linear, information)


def _solve(root: Array, vector: Array, transposed: bool = False) -> Array:
    return lax.linalg.triangular_solve(
        root, vector[..., None], left_side=True, lower=True, transpose_a=transposed
    )[..., 0]


def _roots(at: _Expansion, sds: Array) -> Array:
    """Return the Cholesky factors of the noise's precision, under each of (2, P) sds."""
    identity = jnp.eye(sds.shape[-1], dtype=sds.dtype)
    precision = identity + sds[:, :, None] * at.information * sds[:, None]
    return for_each_matrix(partial(lax.linalg.cholesky, symmetrize_input=False), precision)


def _log_determinant(root: Array) -> Array:
    return jnp.log(jnp.diagonal(root)).sum()


def _switch_log_ratio(law: CurveLaw, old: Array, new: Array) -> Array:
    log_odds = jnp.log(law.chances / (1 - law.chances))
    return jnp.where(old == new, 0, jnp.where(new, log_odds, -log_odds)).sum()


def _resize(u: Array, jitter: Array, curve: Curve, usable: Array) -> tuple[Array, Array]:
    """Return new sizes, by a step that is reversible under their prior, and new switches."""
    rank = (usable * jnp.tri(len(usable), k=-1, dtype=jnp.int32)).sum(1)
    flips = (u[0] < 0.6) & usable & (rank == (u[1] * usable.sum(dtype=u.dtype)).astype(rank.dtype))
    included = curve.included ^ flips
    length = variates.log_uniform_between(u[1], 0.2, 1) * lax.rsqrt(
        1 + included.sum(dtype=u.dtype) / 2
    )
    length = jnp.where(included | curve.included, jnp.where(u[0] < 0.6, 0, length), 1)
    return jnp.sqrt(1 - length**2) * curve.sizes + length * jitter, included


def update(
    seed: Seed, curve: Curve, law: CurveLaw, likelihood: Likelihood, steps: Any, caution: float
) -> Curve:
    """Move a curve. `caution` is the share of steps that refresh only a part of the noise.

    It is 0 for a normal likelihood. Then a last step at the same sizes is a Gibbs step, so the
    coefficients move even if every new size is rejected.
    """
    width, count = law.terms.shape

    def step(turn: Array, current: tuple[Curve, _Expansion]) -> tuple[Curve, _Expansion]:
        curve, here = current
        u = variates.uniform(seed, (4 + width + count,), curve.noise.dtype, turn)
        normals = variates.to_normal(u[4:])
        sizes, included = _resize(u[:2], normals[width:], curve, law.usable)
        if not caution:
            sizes, included = (
                jnp.where(turn < steps, *x)
                for x in ((sizes, curve.sizes), (included, curve.included))
            )
        sds = law.sds(jnp.stack([curve.sizes, sizes]), jnp.stack([curve.included, included]))
        fresh = jnp.where(u[2] < caution, 0.15 + 0.6 * u[2] / max(caution, 0.01), 1)
        kept = jnp.sqrt(1 - fresh**2)

        roots = _roots(here, sds)
        centres = for_each_matrix(_solve, roots, sds * here.linear)
        white = (curve.noise[:, None] * roots[0]).sum(0) - centres[0]
        noise = _solve(roots[1], kept * white + fresh * normals[:width] + centres[1], True)

        there = _expand(likelihood, sds[1] * noise)
        back = _roots(there, sds) if likelihood.information is None else roots
        both = jnp.stack([curve.noise, noise])
        whites = (both[:, :, None] * back).sum(1)
        whites -= for_each_matrix(_solve, back, sds * there.linear)
        returning = (whites[0] - kept * whites[1]) / fresh
        log_ratio = (
            (there.terms - here.terms).sum()
            + (curve.noise**2 - noise**2 + normals[:width] ** 2 - returning**2).sum() / 2
            + (_log_determinant(back[0]) - _log_determinant(roots[1]))
            + _switch_log_ratio(law, curve.included, included)
        )
        accept, proposed = jnp.log(u[3]) < log_ratio, (Curve(noise, sizes, included), there)
        return either(accept, proposed, current)

    start = curve, _expand(likelihood, law.coefficients(curve))
    return lax.fori_loop(0, steps + (not caution), step, start)[0]


def for_heavy_nodes(seed: Seed, shares: Array, visit: Callable, start: tuple) -> tuple:
    """Fold `visit(node, carry)` over some nodes. The visits may not change `shares` (K,)."""
    u = variates.uniform(seed, shares.shape, shares.dtype)
    nodes = lax.iota(jnp.int32, len(shares))

    def visit_next(current: tuple[Array, tuple]) -> tuple[Array, tuple]:
        waiting, carry = current
        node = jnp.where(waiting, nodes, len(nodes)).min()
        return waiting & (nodes != node), visit(node, carry)

    return lax.while_loop(lambda x: x[0].any(), visit_next, (u * u < 3 * shares, start))[1]
