"""A run of trades: Metropolis moves on pairs of kernels, with the allocations summed out.

Given allocations, overlapping kernels exchange observations a few at a time, and take O(n)
sweeps to merge or part. A trade (see `_proposals`) does it in one step.

The run sees exact values only through their bins, at a cost that ignores n. It is reversible for
that coarse likelihood, so one Metropolis test against the true one at its end makes it exact.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from msm_jax import _random
from msm_jax._kernel_prior import KernelPrior
from msm_jax._truncation import truncate
from msm_jax._xla import materialise
from msm_jax.gibbs._observations import (
    ABSENT,
    Observations,
    Spans,
    extent,
    fold_blocks,
    span_log_kernels,
)
from msm_jax.gibbs._proposals import Nodes, propose
from msm_jax.mixture import Mixture
from msm_jax.sticks import StickShapes

AHEAD = 16
"""Trades proposed at once from one state. Most are refused, so taking the first that is accepted
gives the same chain as proposing them in turn, for a fraction of the overhead."""

_LARGEST_LOG_CHANGE = math.log(1e3)
"""A larger change in a density would cancel in float32. It is refused in both directions."""

_EXACT_BLOCK = 128


class _Run(NamedTuple):
    nodes: Nodes
    kernels: Array
    """(K, U) coarse likelihood of each span under each kernel."""
    density: Array
    """(U,) the same under the mixture."""
    turn: Array
    remaining: Array


def trade(
    seed: Array,
    data: Observations,
    shapes: StickShapes,
    law: KernelPrior,
    mixture: Mixture,
    num_trades: Array | int,
    warming: Array,
) -> Mixture:
    """Run trades on one group's mixture.

    While `warming`, it is kept without the final test, which is fast and nearly exact.
    """
    spans, dtype = data.all_spans(), data.dtype
    kernels_of = partial(_coarse_kernels, spans, data.bounds)
    new, coarse = run(
        seed, kernels_of, spans.counts.astype(dtype), shapes, law, mixture, num_trades
    )
    log_weights, *kernels = (jnp.stack(pair) for pair in zip(mixture, new, strict=True))
    exact = _exact_log_ratio(data, jnp.stack([jnp.exp(log_weights), *kernels]), warming)
    log_u = jnp.log(_random.uniform(_random.split(seed, 3)[2], (), dtype))
    keep = warming | (jnp.isfinite(exact) & (log_u < exact - coarse))
    return jax.tree.map(partial(jnp.where, keep), new, mixture)


def run(
    seed: Array,
    kernels_of: Callable[[Array, Array], Array],
    counts: Array,
    shapes: StickShapes,
    law: KernelPrior,
    mixture: Mixture,
    num_trades: Array | int,
) -> tuple[Mixture, Array]:
    """Trades that are reversible for a coarse likelihood, and the gain in its log.

    `kernels_of(locations, variances)` gives each kernel's likelihood at U rows, on a new last
    axis, and `counts` (U,) says how often each row was seen.
    """
    seeds = _random.split(seed, 2)

    def advance(run: _Run) -> _Run:
        trades = propose(seeds[0], run.turn, AHEAD, run.nodes, shapes, law, counts.sum())
        (old_weights, weights), (_, locations), (_, variances) = trades.values
        kernels = kernels_of(locations, variances)
        change = weights[..., None] * kernels - old_weights[..., None] * run.kernels[trades.pair]
        change = change[0] + change[1]
        log_change = jnp.where(counts > 0, jnp.log(1 + change / run.density), 0)
        log_change = jnp.where(jnp.abs(log_change) < _LARGEST_LOG_CHANGE, log_change, -jnp.inf)
        accepted = (counts * log_change).sum(-1) > trades.threshold
        order = lax.iota(jnp.int32, AHEAD)
        first = jnp.where(accepted & (order < run.remaining), order, AHEAD).min()
        found, chosen = first < AHEAD, jnp.minimum(first, AHEAD - 1)
        pair = jnp.where(found, trades.pair[:, chosen], len(run.kernels))
        return _Run(
            run.nodes.after(pair, trades.values[:, 1, :, chosen], trades.birth[chosen]),
            run.kernels.at[pair].set(kernels[:, chosen], mode="drop"),
            jnp.where(found, run.density + change[chosen], run.density),
            run.turn + 1,
            run.remaining - chosen - 1,
        )

    weights = jnp.exp(mixture.log_weights)
    nodes = Nodes(jnp.stack([weights, *mixture[1:]]), jnp.stack(law.sample(seeds[1])))
    kernels = kernels_of(*mixture[1:])
    # The constant keeps a span that the coarse kernels all miss from blocking every trade.
    density = (weights[:, None] * kernels).sum(0) + 1e-12
    start = _Run(nodes, kernels, density, jnp.int32(0), jnp.int32(num_trades))
    end = lax.while_loop(lambda run: run.remaining > 0, advance, start)

    coarse = jnp.where(counts > 0, counts * jnp.log(end.density / start.density), 0).sum()
    new_weights, locations, variances = end.nodes.values
    log_weights = jnp.where(new_weights == weights, mixture.log_weights, jnp.log(new_weights))
    return Mixture(log_weights, locations, variances), coarse


def _coarse_kernels(
    spans: Spans, bounds: Array | None, locations: Array, variances: Array
) -> Array:
    """A quick stand-in for exp(`span_log_kernels`), shape (..., U).

    It widens very narrow spans and is blind in the far tails; the final test corrects both.
    """
    sds = jnp.sqrt(variances)
    locations, log_inside = truncate(bounds, locations, sds)
    factors = jnp.stack([math.sqrt(0.5) / sds, 0.5 * jnp.exp(-log_inside), locations])
    rate, height, locations = materialise(factors)[..., None]
    least = 0.03 if sds.dtype == jnp.float32 else 1e-4
    length = spans.upper - spans.lower
    margin = jnp.maximum(least - length * rate, 0) / 2
    mass = lax.erf((spans.upper - locations) * rate + margin) - lax.erf(
        (spans.lower - locations) * rate - margin
    )
    return (
        height
        * jnp.maximum(mass, 0)
        * rate
        / (jnp.where(jnp.isinf(length), 1, length) * rate + 2 * margin)
    )


def _exact_log_ratio(data: Observations, values: Array, skip: Array) -> Array:
    """Log likelihood ratio of two mixtures, summed term by term so that it does not cancel.

    `values` is (3, 2, K): the weights, locations and variances, before and after.
    """
    weights, sds = values[0], jnp.sqrt(values[2])
    locations, log_inside = truncate(data.bounds, values[1], sds)
    log_weights = (jnp.log(weights) - log_inside)[..., None]
    total = jnp.zeros((), weights.dtype)
    if data.censored is not None:
        spans = data.censored.spans
        before, after = jax.nn.logsumexp(log_weights + span_log_kernels(spans, locations, sds), 1)
        total = jnp.where(
            spans.counts > 0, spans.counts.astype(total.dtype) * (after - before), 0
        ).sum()
    if data.points is None:
        return total
    log_heights, rates = log_weights - jnp.log(sds)[..., None], (math.sqrt(0.5) / sds)[..., None]

    def add(total: Array, _: Array, block: tuple[Array, Array]) -> Array:
        value, group = block
        before, after = jnp.exp(log_heights - (rates * (value - locations[..., None])) ** 2).sum(1)
        return total + jnp.where(group == ABSENT, 0, jnp.log(after / before)).sum()

    value, group = data.points.value, data.points.group
    padding = (0, -len(value) % _EXACT_BLOCK)
    arrays = jnp.pad(value, padding), jnp.pad(group, padding, constant_values=ABSENT)
    return fold_blocks(
        add, total, arrays, _EXACT_BLOCK, jnp.where(skip, 0, extent(group != ABSENT))
    )
