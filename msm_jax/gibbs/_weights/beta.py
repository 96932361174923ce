"""Beta sticks, which are conjugate and can be integrated out."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from msm_jax._model import priors
from msm_jax._model.priors import Prior
from msm_jax._model.sticks import StickShapes
from msm_jax._numerics import binary_tree
from msm_jax._numerics.special import log_gamma_gain, log_gamma_ratios
from msm_jax._numerics.variates import GammaDraw
from msm_jax.gibbs._weights import simplex
from msm_jax.gibbs._weights.protocol import WeightLaw, Weights


def branch_counts(count: Int[Array, "... K"]) -> Int[Array, "4 ... I"]:
    """Count who stop at, pass, go right and go left at each inner node; (4, ..., I).

    These are what the stick shapes (a, b, c, d) gain, in that order.
    """
    reach = binary_tree.subtree_sums(count)
    left, right = reach[..., 1::2], reach[..., 2::2]
    return jnp.stack([count[..., : left.shape[-1]], left + right, right, left])


def posterior_shapes(shapes: StickShapes, count: Int[Array, "... K"]) -> StickShapes:
    gains = branch_counts(count).astype(shapes.a.dtype)
    return StickShapes(*(shape + gain for shape, gain in zip(shapes, gains, strict=True)))


def _marginal_counts(counts: Int[Array, "G K"]) -> Int[Array, "6 G I"]:
    """Return `branch_counts`, then the totals of the stops and of the turns."""
    branches = branch_counts(counts)
    return jnp.concatenate([branches, branches[0::2] + branches[1::2]])


@dataclass(frozen=True)
class BetaLaw(WeightLaw):
    shapes: StickShapes

    def conditional(self, counts: Int[Array, "G K"]) -> GammaDraw:
        shapes = jnp.stack(posterior_shapes(self.shapes, counts))
        return GammaDraw([shapes], lambda logs: (logs[0] - logs[1], logs[2] - logs[3]))

    def node_scores(
        self, reach: Int[Array, "G K"], moving: Int[Array, "G 1"], path: Int[Array, "2 D+1"]
    ) -> Float[Array, "2 D+1"]:
        node, child = path[:, :-1], path[:, 1:]
        a, b, c, d = (shape[node] for shape in self.shapes)
        passing = reach[:, 2 * node + 1] + reach[:, 2 * node + 2]
        counts = jnp.stack(
            [jnp.zeros_like(passing), reach[:, node], passing, reach[:, child], passing]
        )
        pseudo = jnp.stack([a, a + b, b, jnp.where(child == 2 * node + 2, c, d), c + d])[:, None]
        gains = log_gamma_gain(counts, counts + moving[..., None], pseudo)
        stop, arrive, go, turn, fork = gains.sum(1)
        descents = jnp.pad(go - arrive + turn - fork, [(0, 0), (1, 0)])
        above = jnp.tri(path.shape[-1], dtype=bool)
        return jnp.where(above, descents[:, None], 0).sum(-1) + jnp.pad(
            stop - arrive, [(0, 0), (0, 1)]
        )

    def pair_log_ratio(
        self,
        weights: Float[Array, " K"],
        pair: Int[Array, "pair M"],
        before: Float[Array, "pair M"],
        after: Float[Array, "pair M"],
    ) -> Float[Array, " M"]:
        return simplex.pair_log_ratio(self.shapes, weights, pair, before, after)

    def log_ratio(
        self, before: Float[Array, "G K"], after: Float[Array, "G K"]
    ) -> Float[Array, ""]:
        return simplex.log_ratio(self.shapes, before, after)

    def near(
        self, others: Float[Array, "G K"], nodes: Int[Array, " M"]
    ) -> Callable[[Float[Array, "G M"]], Float[Array, ""]]:
        return simplex.near(self.shapes, others, nodes)


class BetaSticks(Weights):
    """Each group has its own sticks, from one prior."""

    def start(
        self, noise: Float[Array, "2*G K"]
    ) -> tuple[Float[Array, "G I"], Float[Array, "G I"]]:
        inner, depth = noise.shape[1] // 2, binary_tree.depth_of(noise.shape[1])
        stop, right = noise[:, :inner].reshape(2, self.num_groups, inner)
        scales_below = jnp.asarray(depth - binary_tree.scales(depth)[:inner], noise.dtype)
        return stop - jnp.log(scales_below), right / 2

    def law(self, fixed: Prior) -> BetaLaw:
        return BetaLaw(priors.stick_shapes(fixed))

    def log_marginals(
        self, counts: Int[Array, "G K"]
    ) -> Callable[[Prior], tuple[Float[Array, ""], Float[Array, ""]]]:
        table = _marginal_counts(counts)

        def at(fixed: Prior) -> tuple[Array, Array]:
            shapes = jnp.stack(priors.stick_shapes(fixed))[:, None]
            shapes = jnp.concatenate([shapes, shapes[0::2] + shapes[1::2]])
            # Each Beta-binomial term is the ratio at the counts, less the same at no counts, which
            # the groups share.
            ratios = log_gamma_ratios(jnp.pad(table, [(0, 0), (1, 0), (0, 0)]), shapes)
            terms = jnp.where(table > 0, ratios[:, 1:] - ratios[:, :1], 0)
            a, b, c, d, stops, turns = terms.sum((1, 2))
            return a + b - stops, c + d - turns

        return at
