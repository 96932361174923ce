"""Divide a kernel into two that overlap, or unite two, keeping their mean and covariance.

With a share p for the first, a gap g between the locations and a difference D of the covariances,

    locations    m + (1 - p) g,  m - p g
    covariances  C + (1 - p) D,  C - p D,    where C = S - p (1 - p) g g'

which has Jacobian 1 (after Richardson and Green, 1997). The data hardly tell such a pair from one
kernel, so EM does not find it again, and `split_merge` could not undo it.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from msm_jax._multivariate.model import matrices, normal_kernels
from msm_jax._multivariate.model.joint_prior import JointPrior
from msm_jax._multivariate.moves import pairs
from msm_jax._multivariate.moves.pairs import Pair, Partition, Proposal
from msm_jax._numerics import variates
from msm_jax._numerics.special import normal_logpdf
from msm_jax._numerics.variates import Seed, stream
from msm_jax._workarounds import materialise
from msm_jax.gibbs._weights import WeightLaw


def divide_or_unite(
    seed: Seed, values: Array, sticks: WeightLaw, law: JointPrior, partition: Partition
) -> Partition:
    """Make one attempt, on (d, n) values."""
    pair = pairs.pick(stream(seed, "pair"), values, partition)
    # A split draws p uniformly, and a merge from its law given the sizes.
    sizes = jnp.where(pair.splitting, 0, partition.counts[pair.present[:2]]).astype(values.dtype)
    log_shares = jax.nn.log_softmax(variates.log_gamma(stream(seed, "shares"), sizes + 1))
    locations, factors, log_proposal = _kernels(
        stream(seed, "kernels"), law, partition, pair, jnp.exp(log_shares)
    )

    logs = normal_kernels.log_densities(locations, factors, values)
    halves = materialise(logs[:2] - logs[2] + log_shares[:, None])
    odds = pair.pinned(halves[0] - halves[1])
    chosen = variates.uniform(stream(seed, "sides"), odds.shape, odds.dtype) < jax.nn.sigmoid(odds)
    first = materialise(jnp.where(pair.splitting, chosen, partition.nodes == pair.present[0]))
    gains = jnp.where(
        jnp.isinf(odds), jnp.where(first, halves[0], halves[1]), jnp.logaddexp(*halves)
    )
    # Of the sizes' factorials, in the law of p and left out of the sticks' scores, n + 1 remains.
    log_ratio = materialise(jnp.where(pair.inside, gains, 0)).sum() + jnp.log1p(
        pair.inside.sum(dtype=odds.dtype)
    )

    scales = jnp.arange(law.depth + 1)
    own = law.location_log_density(locations) + (law.dim + 1) * matrices.log_diagonal(factors)
    evidence = (
        law.variance_log_kernel(law.variance_statistic(factors)[..., None], scales)
        + law.log_normaliser(scales)
        + (own[:, None] - law.dim * (law.dim - 1) / 4 * math.log(math.pi))
    )
    proposal = Proposal(first, locations, factors, evidence, log_ratio - log_proposal)
    return pairs.decide(stream(seed, "test"), sticks, law, partition, pair, proposal)


def _kernels(
    seed: Seed, law: JointPrior, partition: Partition, pair: Pair, shares: Array
) -> tuple[Array, Array, Array]:
    """Return locations (d, 3), factors (d, d, 3), and the log density of their g and D.

    Those are normal where the union is white. The density is NaN if a covariance is not positive.
    """
    assert partition.factors is not None
    dim, (p, q) = law.dim, shares
    locations, factors = partition.locations[:, pair.present], partition.factors[..., pair.present]
    covariances = matrices.gram(matrices.transpose(matrices.invert(factors)))
    gap, difference = (x[..., 0] - x[..., 1] for x in (locations, covariances))
    mean = locations[:, 1] + p * gap
    union = materialise(covariances[..., 1] + p * difference + p * q * matrices.outer(gap))
    whitener = matrices.whitener(union)
    root = matrices.apply(union[..., None], whitener.T)

    u = variates.uniform(seed, (dim + 2, dim), p.dtype)
    reach, noise = variates.log_uniform_between(u[0, 0], 0.5, 1.5), variates.to_normal(u[1:])
    # As far apart as the prior and the likelihood of the fourth moments let covariances be.
    sd = (law.freedom / 2 + jnp.sqrt(pair.inside.sum(dtype=p.dtype)) / 2) ** -0.5
    drawn = sd * (noise[1:] + noise[1:].T) / math.sqrt(2)
    gap = jnp.where(pair.splitting, matrices.apply(root, reach * noise[0]), gap)
    difference = jnp.where(pair.splitting, _congruent(root, drawn), difference)
    sds = sd * jnp.sqrt(1 + jnp.eye(dim, dtype=p.dtype))
    log_density = (
        normal_logpdf(matrices.apply(whitener, gap), 0, reach).sum()
        + jnp.tril(normal_logpdf(_congruent(whitener, difference), 0, sds)).sum()
        + (dim + 2) * matrices.log_diagonal(whitener)
    )

    sides, spread = jnp.stack([q, -p, 0]), p * q * jnp.array([1, 1, 0], p.dtype)
    made = materialise(
        union[..., None] + difference[..., None] * sides - matrices.outer(gap)[..., None] * spread
    )
    factors = materialise(jnp.where(pair.exists, factors, matrices.whitener(made)))
    locations = materialise(jnp.where(pair.exists, locations, mean[:, None] + gap[:, None] * sides))
    pivots = matrices.diagonal(factors) ** -2
    positive = (pivots > 2 * dim * jnp.finfo(p.dtype).eps * jnp.abs(matrices.diagonal(made))).all()
    return locations, factors, jnp.where(positive, log_density, jnp.nan)


def _congruent(linear: Array, symmetric: Array) -> Array:
    return matrices.product(matrices.product(linear, symmetric), linear.T)
