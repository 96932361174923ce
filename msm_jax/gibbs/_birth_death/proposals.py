"""Make M proposals at once, each with the gain in log likelihood that it needs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from msm_jax._model.kernel_prior import KernelPrior
from msm_jax._numerics import binary_tree, variates
from msm_jax._numerics.pytrees import either, take
from msm_jax._numerics.variates import Seed
from msm_jax.gibbs._birth_death import jumps
from msm_jax.gibbs._birth_death.jumps import Component
from msm_jax.gibbs._weights import WeightLaw

HEAVY_COUNT = 3.0
JUMP_SHARE = 0.4
"""The chance of a birth, and of a death."""

_SELECTION_POWER = 0.25
"""Nodes are chosen by this power of their weight. The small ones in the tails mix slowest."""

_LEAST_WEIGHT = 1e-25


class Pair(NamedTuple):
    donor: Component
    recipient: Component
    heavy: Bool[Array, "*M"]
    """Whether the recipient is."""

    @property
    def weight(self) -> Float[Array, "*M"]:
        return self.donor.weight + self.recipient.weight

    def stacked(self) -> Component:
        """Return both members, on a new first axis."""
        return jax.tree.map(lambda *x: jnp.stack(x), self.donor, self.recipient)


class Proposals(NamedTuple):
    nodes: Int[Array, "pair M"]
    """The donor's and the recipient's."""
    before: Pair
    after: Pair
    threshold: Float[Array, " M"]
    """The gain in log likelihood that each needs to be accepted."""


class Tree(NamedTuple):
    """The components at the K nodes."""

    present: Component
    spare: Component
    """A prior draw of each heavy node's kernel, which it takes on when it dies."""

    def after(self, nodes: Int[Array, " pair"], before: Pair, after: Pair) -> "Tree":
        """Return the tree after one proposal."""
        donor, recipient = lax.iota(jnp.int32, len(self.present.weight)) == nodes[:, None]
        changed = either(donor, after.donor, either(recipient, after.recipient, self.present))
        return Tree(changed, either(recipient & ~before.heavy, self.present, self.spare))


class _Choice(NamedTuple):
    """Which moves are tried, on which nodes."""

    birth: Bool[Array, " M"]
    death: Bool[Array, " M"]
    nodes: Int[Array, "pair M"]
    total_chance: Float[Array, ""]
    """Of all the heavy nodes."""
    other_vacancy: Float[Array, " M"]
    """Of the light nodes on the recipient's path, but for the recipient."""


def propose(
    seed: Seed,
    count: int,
    tree: Tree,
    sticks: WeightLaw,
    law: KernelPrior,
    size: Float[Array, ""],
) -> Proposals:
    """Return `count` independent proposals from one tree, given `size` observations."""
    u = variates.uniform(seed, (10, count), tree.present.weight.dtype)
    noise, for_choice, for_weight, for_test = Component(*variates.to_normal(u[:3])), u[3:8], *u[8:]
    floor = HEAVY_COUNT / size
    choice, born = _choose_pairs(for_choice, noise, tree.present, law, floor)
    donor, recipient = (take(node, tree.present) for node in choice.nodes)
    before = Pair(donor, recipient, heavy=~choice.birth)

    born = jumps.birth(for_weight, floor, before.weight, born)
    dead = jumps.death(for_weight, floor, take(choice.nodes[1], tree.spare))
    # A walk has no use for the last two variates of the choice, which only a birth reads.
    walked = jumps.random_walk(for_choice[3:], noise, before.donor, before.recipient)
    recipient = either(choice.birth, born, either(choice.death, dead, walked))
    after = _absorb(before, recipient, heavy=~choice.death)

    log_ratio = _log_odds(choice, after, before, before, law, floor)
    log_ratio -= _log_odds(choice, before, after, before, law, floor)
    weights = before.stacked().weight, after.stacked().weight
    log_ratio += sticks.pair_log_ratio(tree.present.weight, choice.nodes, *weights)
    possible = _is_allowed(choice, before, floor) & _is_allowed(choice, after, floor)
    possible &= _in_cells(after.stacked(), choice.nodes, law) & jnp.isfinite(log_ratio)
    threshold = jnp.where(possible, jnp.log(for_test) - log_ratio, jnp.inf)
    return Proposals(choice.nodes, before, after, threshold)


def _choose_pairs(
    u: Float[Array, "5 M"],
    noise: Component,
    present: Component,
    law: KernelPrior,
    floor: Float[Array, ""],
) -> tuple[_Choice, Component]:
    """Return the kind of move and its two nodes, with the kernel that a birth would bring."""
    for_kind, for_donor, for_other, for_newborn, for_vacancy = u
    birth, death = for_kind < JUMP_SHARE, for_kind > 1 - JUMP_SHARE
    chances = jnp.where(present.weight > floor, present.weight**_SELECTION_POWER, 0)
    donor, other = _choose(chances, jnp.stack([for_donor, for_other]))
    born = jumps.newborn(for_newborn, noise, take(donor, present))
    # The heavy recipient's location fixes a path of cells, and a birth picks a light node on it.
    path = law.path_to(jnp.where(birth, born.location, present.location[other]))
    weights = present.weight[path]
    vacancy = jnp.where(weights > floor, 0, weights**jumps.LIGHT_POWER)
    vacant = jnp.take_along_axis(path, _choose(vacancy, for_vacancy)[:, None], 1)[:, 0]
    recipient = jnp.where(birth, vacant, other)
    other_vacancy = jnp.where(path == recipient[:, None], 0, vacancy).sum(-1)
    return _Choice(birth, death, jnp.stack([donor, recipient]), chances.sum(), other_vacancy), born


def _choose(chances: Float[Array, "... J"], u: Float[Array, "*M"]) -> Int[Array, "*M"]:
    """Return an index into the last axis of `chances` for each uniform."""
    size = chances.shape[-1]
    cumulative = jnp.where(jnp.tri(size, dtype=bool), chances[..., None, :], 0).sum(-1)
    return jnp.sum(cumulative[..., :-1] < (u * cumulative[..., -1])[..., None], -1, dtype=jnp.int32)


def _absorb(before: Pair, recipient: Component, heavy: Bool[Array, " M"]) -> Pair:
    """Return the pair whose donor keeps its weight, and its heavy members' mean and variance."""
    donor, old = before.donor, before.recipient
    weight = before.weight - recipient.weight
    odds = jnp.where(before.heavy, old.weight / donor.weight, 0)
    new_odds = jnp.where(heavy, recipient.weight / weight, 0)
    # Each recipient's offset from the joint mean; a light one has no part in the moments.
    offset = jnp.where(before.heavy, (old.location - donor.location) / (1 + odds), 0)
    mean = donor.location + odds * offset
    new_offset = jnp.where(heavy, recipient.location - mean, 0)
    joint = (donor.variance + odds * old.variance) / (1 + odds) + odds * offset**2
    variance = (joint - new_odds * new_offset**2) * (1 + new_odds) - new_odds * recipient.variance
    return Pair(Component(weight, mean - new_odds * new_offset, variance), recipient, heavy)


def _log_odds(
    choice: _Choice, here: Pair, there: Pair, start: Pair, law: KernelPrior, floor: Float[Array, ""]
) -> Float[Array, " M"]:
    """Return log(kernels' prior x chance of leaving for `there` / that of arriving from it).

    The coordinates are the recipient's log weight, location and log variance, given what a proposal
    preserves. `start` is whichever of the two pairs is in the tree.
    """
    donor, recipient, heavy = here
    donor_scale, recipient_scale = binary_tree.scale_of(choice.nodes)
    log_chance = jnp.log(choice.total_chance - _chance(start) + _chance(here))
    log_donor_share = jnp.where(heavy, jnp.log(donor.weight / start.weight), 0)

    def log_prior_and_chance(own: Component, scale: Int[Array, " M"]) -> Float[Array, " M"]:
        of_variance = law.variance_log_kernel(jnp.log(own.variance), scale)
        of_choice = _SELECTION_POWER * jnp.log(own.weight) - log_chance
        return law.location_log_density(own.location) + of_variance + of_choice

    log_jacobian = jnp.log(recipient.weight) - jnp.log(donor.variance) - 2 * log_donor_share
    as_newborn = jumps.birth_log_density(recipient, there.donor, floor, start.weight)
    as_heavy = log_prior_and_chance(recipient, recipient_scale)
    as_heavy += law.log_normaliser(recipient_scale)
    as_heavy += jnp.where(choice.birth | choice.death, -as_newborn, log_donor_share)
    as_light = jumps.death_log_odds(recipient.weight, floor, choice.other_vacancy)
    of_recipient = jnp.where(heavy, as_heavy, as_light)
    return log_prior_and_chance(donor, donor_scale) + log_jacobian + of_recipient


def _chance(pair: Pair) -> Float[Array, " M"]:
    donor, recipient = (x.weight**_SELECTION_POWER for x in (pair.donor, pair.recipient))
    return donor + jnp.where(pair.heavy, recipient, 0)


def _is_allowed(choice: _Choice, pair: Pair, floor: Float[Array, ""]) -> Bool[Array, " M"]:
    """Return whether each move could start from this pair."""
    weight, (donor, recipient) = pair.recipient.weight, choice.nodes
    allowed = (donor != recipient) & (pair.donor.weight > floor) & ((weight > floor) == pair.heavy)
    modest = weight < jumps.LARGEST_SHARE * pair.weight
    return allowed & (weight > _LEAST_WEIGHT) & (modest | ~(choice.birth | choice.death))


def _in_cells(both: Component, nodes: Int[Array, "pair M"], law: KernelPrior) -> Bool[Array, " M"]:
    lower, upper = (end[nodes] for end in law.cells())
    return ((both.location >= lower) & (both.location <= upper) & (both.variance > 0)).all(0)
