"""Marginal HMC: one move of all the heavy kernels and their weights, allocations summed out.

Many values pin the density, but not the kernels that make it up: the posterior is a thin, curved
sheet, along which Gibbs steps only crawl. The Fisher information gives the sheet's directions, but
may not be taken at the current state, or the move could not be undone. So we draw an *anchor*
near the state, as an auxiliary variable. It chooses the kernels, gives the metric, and tethers the
move to where that metric holds.

The coordinates of a kernel are C = G + 2 rows: `_WEIGHTS`, `_PLACE` and `_VARIANCE`.
The weights of a group have an auxiliary total, which frees them from summing to 1.
The force comes from the coarse likelihood in float32, and the final test from the true one.
The leapfrog and its Metropolis test are the usual ones; the anchor is our own.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp
from jaxtyping import Float, Int

from msm_jax._model import coordinates, priors
from msm_jax._model.kernel_prior import KernelPrior, variance_from_log
from msm_jax._model.mixture import Mixture
from msm_jax._model.priors import Prior, cast
from msm_jax._numerics import binary_tree, variates
from msm_jax._numerics.arrowhead import ArrowheadRoot
from msm_jax._numerics.devices import product
from msm_jax._numerics.pytrees import either
from msm_jax._numerics.variates import Seed, stream
from msm_jax.gibbs._parts import Parts

_WEIGHTS, _PLACE, _VARIANCE, _KERNEL = slice(-2), -2, -1, slice(-2, None)
"""Each group's log weight, the place in the cell, the log variance, and the last two together."""

_ROUGH = 0.35
"""The sd of the first anchor, which only chooses the kernels and the sds of the second."""

_REACH = 2.2
"""The second anchor's sd, times the fourth root of a kernel's count. The sheet bends away from its
tangent as the square of the distance, and is as thin as one over the root of the count."""

_STEPS, _STEP, _JITTER = 14, 0.18, 1.1
"""A path is most of half a swing about the anchor, so it ends on the anchor's far side."""

_PERSISTENCE = 0.98
"""Of the heading. The next anchor mirrors the last, so that successive moves keep one course."""


class _Anchor(NamedTuple):
    nodes: Int[Array, " M"]
    """The kernels that move."""
    centre: Float[Array, "C M"]
    sd: Float[Array, "C M"]
    spreads: Float[Array, "2 C M"]
    """The sds of the two observations that make it up."""


def marginal_hmc(
    seed: Seed, parts: Parts, fixed: Prior, mixture: Mixture, heading: Float[Array, "2 C K"]
) -> tuple[Mixture, Float[Array, "2 C K"]]:
    """Return a mixture with (G, K) weights after one move, and the next `heading`.

    The heading is the anchor's offset from the state in its own sds. Under the
    target it is standard normal and independent of the state, so other moves may ignore it.
    """
    law = priors.kernel_prior(fixed)
    counts = parts.observations.coarse_counts(parts.weights.num_groups).astype(parts.dtype)
    totals = jnp.maximum(counts, 0).sum(1)
    u = variates.uniform(stream(seed, "uniforms"), (2 + len(totals),), parts.dtype)
    for_step, for_test = u[:2]
    log_totals = variates.to_normal(u[2:]) * lax.rsqrt(totals + 1)
    kernels = coordinates.from_locations(law, mixture.locations), jnp.log(mixture.variances)
    old = jnp.vstack([mixture.log_weights + log_totals[:, None], *kernels])
    fresh = variates.normal(stream(seed, "heading"), heading.shape, jnp.float32)
    heading = _PERSISTENCE * heading + (1 - _PERSISTENCE**2) ** 0.5 * fresh
    anchor = _place_anchor(heading.astype(old.dtype), law, old, totals, num_moving(len(old.T)))

    start = old[:, anchor.nodes]
    force, metric = _surrogate(parts, fixed, counts, mixture, old, anchor)
    momentum = variates.normal(stream(seed, "momentum"), start.shape, jnp.float32)
    step = (_STEP * variates.log_uniform_between(for_step, 1 / _JITTER, _JITTER)).astype(
        jnp.float32
    )
    travel, last_momentum = _leapfrog(force, metric, anchor.sd.astype(jnp.float32), momentum, step)
    end = start + travel.astype(start.dtype)

    new = old.at[:, anchor.nodes].set(end)
    moved = Mixture(
        jax.nn.log_softmax(new[_WEIGHTS]),
        mixture.locations.at[anchor.nodes].set(
            coordinates.to_locations(law, end[_PLACE], anchor.nodes)[0]
        ),
        mixture.variances.at[anchor.nodes].set(variance_from_log(end[_VARIANCE])),
    )
    log_ratio = parts.log_ratio(mixture, moved)
    log_ratio += parts.weights.law(fixed).log_ratio(old[_WEIGHTS], new[_WEIGHTS])
    both = jnp.stack([start, end]), logsumexp(jnp.stack([old, new])[:, _WEIGHTS], -1)
    before, after = jax.vmap(lambda *x: _log_rest(law, anchor, totals, *x))(*both)
    log_ratio += after - before + _kinetic_gain(momentum, last_momentum).astype(start.dtype)
    accept = jnp.isfinite(log_ratio) & (jnp.log(for_test) < log_ratio)
    passed = jnp.where(accept, (end - start) / anchor.spreads, 0).astype(heading.dtype)
    mixture = either(accept, moved, mixture)
    return mixture, -heading.at[..., anchor.nodes].add(-passed)


def num_moving(num_nodes: int) -> int:
    """Return how many of the heaviest kernels move."""
    return min(num_nodes, 24 if num_nodes < 64 else 32)


def _place_anchor(
    noise: Float[Array, "2 C K"],
    law: KernelPrior,
    at: Float[Array, "C K"],
    totals: Float[Array, " G"],
    size: int,
) -> _Anchor:
    """Make two normal observations of the coordinates, as the one that they amount to."""
    rough = at + _ROUGH * noise[0]
    counts = totals[:, None] * jnp.exp(rough[_WEIGHTS])
    pooled, nodes = lax.top_k(counts.sum(0), size)
    at, rough, counts, noise = (x[..., nodes] for x in (at, rough, counts, noise[1]))
    reach = _REACH * (pooled + 1) ** -0.25
    # A kernel's sd, in units of its place. Where that is long, the cell's own bend sets the limit.
    _, log_slope = coordinates.to_locations(law, rough[_PLACE], nodes)
    room = jnp.exp(rough[_VARIANCE] / 2 - log_slope) / law.spread
    sd = jnp.vstack(
        [_REACH * (counts + 1) ** -0.25, reach * jnp.minimum(room, jnp.sqrt(room)), reach]
    )
    variance = 1 / (sd**-2 + _ROUGH**-2)
    centre = at + variance * (noise / sd + (rough - at) * _ROUGH**-2)
    return _Anchor(nodes, centre, jnp.sqrt(variance), jnp.stack([jnp.full_like(sd, _ROUGH), sd]))


def _log_rest(
    law: KernelPrior,
    anchor: _Anchor,
    totals: Float[Array, " G"],
    at: Float[Array, "C M"],
    log_totals: Float[Array, " G"],
) -> Float[Array, ""]:
    """Sum the log densities of the moving kernels, the anchor and the auxiliary totals."""
    locations, log_slopes = coordinates.to_locations(law, at[_PLACE], anchor.nodes)
    of_kernels = law.location_log_density(locations) + log_slopes
    of_kernels += law.variance_log_kernel(at[_VARIANCE], binary_tree.scale_of(anchor.nodes))
    tether = (((at - anchor.centre) / anchor.sd) ** 2).sum()
    return of_kernels.sum() - (tether + ((totals + 1) * log_totals**2).sum()) / 2


def _kinetic_gain(first: Float[Array, "C M"], last: Float[Array, "C M"]) -> Float[Array, ""]:
    return (first**2 - last**2).sum() / 2


def _surrogate(
    parts: Parts,
    fixed: Prior,
    counts: Float[Array, "G U"],
    mixture: Mixture,
    old: Float[Array, "C K"],
    anchor: _Anchor,
) -> tuple[Callable[[Float[Array, "C M"]], Float[Array, "C M"]], ArrowheadRoot]:
    """Return a stand-in for the log target's gradient at a displacement, and the metric."""
    nodes, single = anchor.nodes, partial(cast, dtype=jnp.float32)
    family, fixed, counts, spans = single(
        (parts.kernels, fixed, counts, parts.observations.coarse())
    )
    old, locations, centre, sd = single((old, mixture.locations, anchor.centre, anchor.sd))
    anchor = anchor._replace(centre=centre, sd=sd)
    law, seen = priors.kernel_prior(fixed), jnp.maximum(counts, 0)

    def table_of(locations: Array, log_variances: Array) -> Array:
        kernels = family.kernel_table(locations, jnp.exp(log_variances))
        return spans.against(kernels).rough_span(spans.lower, spans.upper)

    def located(places: Array) -> Array:
        return coordinates.to_locations(law, places, nodes)[0]

    def tables_at(kernels: Array) -> tuple[Array, Array, Array]:
        """Return the (M, U) likelihoods, and their slopes along each kernel's coordinates."""
        places, log_variances = kernels
        ones = jnp.ones_like(places)
        locations, speeds = jax.jvp(located, (places,), (ones,))
        table, along = jax.linearize(table_of, locations, log_variances)
        return table, along(speeds, 0 * ones), along(0 * ones, ones)

    still = jnp.exp(old[_WEIGHTS]).at[:, nodes].set(0)
    background = _mix(still, table_of(locations, old[_VARIANCE])) + 1e-20
    of_weights, start = parts.weights.law(fixed).near(still, nodes), old[:, nodes]

    def log_rest(at: Array) -> Array:
        log_totals = jnp.log(jnp.exp(at[_WEIGHTS]).sum(1) + still.sum(1))
        prior = of_weights(at[_WEIGHTS]) + _log_rest(law, anchor, seen.sum(1), at, log_totals)
        return prior - (counts.sum(1) * log_totals).sum()

    def force(travel: Array) -> Array:
        # The data's part is written as matrix products, which measures faster than `grad`.
        at = start + travel
        weights, tables = jnp.exp(at[_WEIGHTS]), tables_at(at[_KERNEL])
        ratios = counts / (background + _mix(weights, tables[0]))
        own, *shared = (weights * _mix(ratios, table.T) for table in tables)
        return jnp.vstack([own, *(x.sum(0) for x in shared)]) + jax.grad(log_rest)(at)

    weights, (table, *slopes) = jnp.exp(centre[_WEIGHTS]), tables_at(centre[_KERNEL])
    shares = weights[..., None] * (jnp.sqrt(seen) / (background + _mix(weights, table)))[:, None]
    shared = shares[:, None] * (jnp.stack(slopes) * sd[_KERNEL, :, None])
    shared = shared.reshape(len(counts), -1, counts.shape[1])
    return force, ArrowheadRoot.of_scores(shares * table * sd[_WEIGHTS, :, None], shared)


def _mix(weights: Float[Array, "G M"], table: Float[Array, "M U"]) -> Float[Array, "G U"]:
    return product("gm,mu->gu", weights, table)


def _leapfrog(
    force: Callable[[Float[Array, "C M"]], Float[Array, "C M"]],
    metric: ArrowheadRoot,
    sd: Float[Array, "C M"],
    momentum: Float[Array, "C M"],
    step: Float[Array, ""],
) -> tuple[Float[Array, "C M"], Float[Array, "C M"]]:
    """Return the displacement and last momentum. Outer drifts save one gradient."""

    def velocity(momentum: Array) -> Array:
        return step * sd * metric(momentum)

    def turn(_: Array, current: tuple[Array, Array]) -> tuple[Array, Array]:
        travel, momentum = current
        momentum += jax.linear_transpose(velocity, momentum)(force(travel))[0]
        return travel + velocity(momentum), momentum

    travel, momentum = lax.fori_loop(0, _STEPS, turn, (velocity(momentum) / 2, momentum))
    return travel - velocity(momentum) / 2, momentum
