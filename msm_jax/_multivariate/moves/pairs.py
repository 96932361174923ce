"""What the moves that turn one cluster into two, or two into one, have in common.

Two rows are picked. If they share a node, their cluster may split; if not, their clusters may
merge. Arrays of length 3 hold the first half, the second half and the union. The sticks and the
empty nodes are integrated out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from msm_jax._multivariate.model.joint_prior import JointPrior
from msm_jax._numerics import binary_tree, variates
from msm_jax._numerics.variates import Seed
from msm_jax.gibbs._weights import WeightLaw

_NEIGHBOURS = 8


class Partition(NamedTuple):
    nodes: Array
    """(n,)."""
    counts: Array
    """(K,)."""
    locations: Array
    factors: Array | None = None
    """None where the covariances are integrated out."""


class Pair(NamedTuple):
    anchors: Array
    """(2,) rows."""
    present: Array
    """(3,): the nodes that those hold now, and the first again."""
    inside: Array
    """(n,): the rows of the union."""

    @property
    def splitting(self) -> Array:
        return self.present[0] == self.present[1]

    @property
    def exists(self) -> Array:
        return (jnp.arange(3) == 2) == self.splitting

    def pinned(self, odds: Array) -> Array:
        """Make each anchor sure of its own half, in (n,) log odds for the first."""
        rows = lax.iota(jnp.int32, len(odds))
        odds = jnp.where(rows == self.anchors[1], -jnp.inf, odds)
        return jnp.where(rows == self.anchors[0], jnp.inf, odds)


class Proposal(NamedTuple):
    first: Array
    """(n,): the rows of the first half."""
    locations: Array
    factors: Array | None
    evidence: Array
    """(3, D + 1): the log density of each cluster at each scale, but for the sticks' part."""
    log_ratio: Array
    """The rest of the log ratio in favour of the split."""


def pick(seed: Seed, values: Array, partition: Partition) -> Pair:
    """Pick a row, and the nearest of a few others: clusters far apart never merge."""
    u = variates.uniform(seed, (_NEIGHBOURS + 2,), values.dtype)
    count = partition.counts.sum(dtype=jnp.int32)
    rows = jnp.minimum((u[1:] * count.astype(u.dtype)).astype(jnp.int32), count - 1)
    distances = ((values[:, rows[1:]] - values[:, rows[:1]]) ** 2).sum(0)
    considered = jnp.arange(1, _NEIGHBOURS + 1) <= (_NEIGHBOURS + 1) ** u[0]
    nearest = jnp.argmin(jnp.where(considered & (rows[1:] != rows[0]), distances, jnp.inf))
    anchors, nodes = jnp.stack([rows[0], rows[1 + nearest]]), partition.nodes
    present = nodes[anchors[jnp.array([0, 1, 0])]]
    return Pair(anchors, present, (nodes == present[0]) | (nodes == present[1]))


def sizes_of(pair: Pair, first: Array) -> Array:
    whole, half = pair.inside.sum(dtype=jnp.int32), (pair.inside & first).sum(dtype=jnp.int32)
    return jnp.stack([half, whole - half, whole])


def decide(
    seed: Seed, sticks: WeightLaw, law: JointPrior, old: Partition, pair: Pair, new: Proposal
) -> Partition:
    """Return nodes to the clusters that do not exist yet, and make the Metropolis test.

    Each draws its node by its mass along its path, so only the total mass enters the test. The
    second half takes its node after the first, and the union has neither for company.
    """
    others, paths = old.counts.at[pair.present].set(0), law.path_to(new.locations)
    u = variates.uniform(seed, (4, law.depth + 1), new.evidence.dtype)
    sizes, reach = sizes_of(pair, new.first), binary_tree.subtree_sums(others)

    def choose_node(last: Array, turn: Array) -> tuple[Array, tuple[Array, Array]]:
        neighbour, path = jnp.where(turn == 1, last, -1), paths[turn]
        passed = (turn == 1) & binary_tree.on_path_to(last, len(others))
        scores = sticks.node_scores(
            (reach + sizes[0] * passed)[None], sizes[turn].reshape(1, 1), path[None]
        )
        free = (others[path] == 0) & (path != neighbour)
        scores = jnp.where(free, scores[0] + new.evidence[turn], -jnp.inf)
        drawn = path[jnp.argmax(scores - jnp.log(-jnp.log(u[turn])))]
        at_node = jnp.where(pair.exists[turn], pair.present[turn], drawn)
        return at_node, (at_node, logsumexp(scores))

    new_nodes, masses = lax.scan(choose_node, jnp.int32(0), jnp.arange(3))[1]
    log_ratio = new.log_ratio + masses[0] + masses[1] - masses[2]
    accept = jnp.log(u[3, 0]) < jnp.where(pair.splitting, log_ratio, -log_ratio)
    accept &= pair.anchors[0] != pair.anchors[1]

    sides = jnp.where(
        pair.splitting, jnp.where(new.first, new_nodes[0], new_nodes[1]), new_nodes[2]
    )
    new_nodes = jnp.where(pair.exists | ~accept, len(others), new_nodes)
    kept = jnp.where(accept, others, old.counts), old.locations, old.factors
    return Partition(
        jnp.where(pair.inside & accept, sides, old.nodes),
        *jax.tree.map(
            lambda whole, part: whole.at[..., new_nodes].set(part, mode="drop"),
            kept,
            (sizes, new.locations, new.factors),
        ),
    )
