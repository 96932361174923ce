"""Moves of the latent values that are drawn from a density, such as random effects.

Given those values a density is pinned, and given the density so are they. Two moves break the
deadlock. `redraw` is an independence sampler, which proposes a fresh draw from the law for each
value. `non_centred_step` moves each kernel, with its values held at their distances in sds.

Both accept each proposal on its own terms of the log joint, which `attribute` finds. One test of
the whole then makes the move exact for any model, and passes surely if the terms were right.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from msm_jax._model.priors import centre_and_spread
from msm_jax._numerics import categorical, variates
from msm_jax._numerics.pytrees import either
from msm_jax._numerics.variates import Seed, stream
from msm_jax._numpyro.tracing.allocation import Allocation
from msm_jax._numpyro.tracing.model import Evaluation, Model, ModelLayout, NonCentring, Values

_REDRAWS = 2
_ENTANGLED_OFFERS = 2.0
"""How many values get an offer, on average, where one term holds several of them."""


class Block(NamedTuple):
    """Latent draws from one density that move at once."""

    density: str
    members: np.ndarray
    """(n,) flags over the density's realisations."""

    def read(self, model: Model, at: Evaluation, values: Array) -> Evaluation:
        """Read the model with the members at these values on the density's scale."""
        realised = at.realisations[self.density]
        noncentring = NonCentring.standard(realised, values, self.members & realised.present)
        return model.read(at.position, {self.density: noncentring})

    def terms(self, at: Evaluation, kernels: dict[str, tuple[Array, Array]]) -> Array:
        """Return the log joint given each value's kernel, less the members' own likelihoods.

        It ends with one term for each value of this density's realisations, unless all are members.
        """
        others = [name for name in kernels if name != self.density]
        parts = [
            at.terms(),
            *(at.realisations[name].log_likelihood(*kernels[name]) for name in others),
        ]
        if not self.members.all():
            own = at.realisations[self.density].log_likelihood(*kernels[self.density])
            parts.append(jnp.where(self.members, 0, own))
        return jnp.concatenate(parts)


class Attribution(NamedTuple):
    owner: Array
    """For each term, the one value that it depends on, or -1."""
    separable: Array
    """Whether no term depends on several."""


def blocks_of(layout: ModelLayout) -> list[Block]:
    return [Block(name, members) for name in layout.interwoven for members in layout.blocks(name)]


def attribute(model: Model, block: Block, reference: Evaluation) -> Attribution:
    """Find each term's owner by derivatives at fixed points, whatever the chain's state.

    For each bit of the values' numbers, one direction moves the values that have it and another
    moves the rest. A term of one value changes along just one of each pair, and so spells out
    that value's number. Only zeros are compared, so rounding plays no part.
    """
    values = reference.realisations[block.density].points()
    # Several points, as a likelihood may be flat in places.
    centre, spread = centre_and_spread(reference.priors[block.density])
    points = jnp.stack([values, *(jnp.full_like(values, centre + x * spread) for x in (-1.3, 1.1))])
    powers = 1 << np.arange(len(block.members).bit_length(), dtype=np.int32)[:, None]
    bits = np.expand_dims(np.arange(len(block.members)) & powers > 0, tuple(range(1, values.ndim)))
    # Equal steps could cancel, as in a value less the mean of all.
    directions = np.concatenate([bits, ~bits]) * np.random.default_rng(0).uniform(
        1, 2, values.shape
    )
    # Any kernels will do. These are off centre, so that no derivative vanishes.
    kernels = {
        name: (realised.points() + 1, realised.unit_variance())
        for name, realised in reference.realisations.items()
        if name in model.layout.interwoven
    }

    def change(point: Array, direction: Array) -> Array:
        return jax.jvp(
            lambda x: block.terms(block.read(model, reference, x), kernels),
            (point,),
            (direction,),
        )[1]

    along_each = jax.vmap(jax.vmap(change, (None, 0)), (0, None))
    changes = (jnp.abs(along_each(points, jnp.asarray(directions, values.dtype))) > 0).any(0)
    ones, zeros = jnp.split(changes, 2)
    owner = jnp.where((ones != zeros).all(0), (powers * ones).sum(0, dtype=jnp.int32), -1)
    return Attribution(owner, ~(ones & zeros).any())


def information(
    seed: Seed, model: Model, block: Block, at: Evaluation, allocations: dict[str, Allocation]
) -> Array:
    """Return the likelihood's curvature in each value and axis, on the density's scale.

    It is exact for a separable likelihood, and otherwise right on average.
    """
    values = at.realisations[block.density].points()
    signs = jnp.sign(variates.uniform(seed, values.shape, values.dtype) - 0.5)
    slope = jax.grad(lambda x: block.terms(block.read(model, at, x), kernels_of(allocations)).sum())
    return jnp.nan_to_num(-signs * jax.jvp(slope, (values,), (signs,))[1], posinf=0, neginf=0)


def redraw(
    seed: Seed,
    model: Model,
    block: Block,
    attribution: Attribution,
    position: Values,
    allocations: dict[str, Allocation],
    log_weights: Array,
) -> tuple[Values, Allocation]:
    """Offer each value new nodes and draws, from the law whose (G, K) weights are given."""
    name = block.density
    allocation, density = allocations[name], model.layout.densities[name]
    groups = jnp.tile(jnp.maximum(model.read(position).realisations[name].group, 0), _REDRAWS)
    u = variates.uniform(
        stream(seed, "offers"), (density.space.dim + 2, len(groups)), allocation.locations.dtype
    )
    nodes = categorical.descend(categorical.search_tree(log_weights.T), groups, u[0])
    offers = nodes, allocation.draw(nodes, variates.to_normal(u[1:-1])), u[-1]

    def offer(turn: Array, current: tuple[Values, Array]) -> tuple[Values, Array]:
        at = model.read(current[0])
        realised = at.realisations[name]
        kernels = kernels_of(allocations | {name: allocated(current[1])})
        nodes, fresh, lots = (x.reshape(*x.shape[:-1], _REDRAWS, -1)[..., turn, :] for x in offers)
        offered = block.members & realised.present
        offered &= attribution.separable | (lots < _ENTANGLED_OFFERS / block.members.sum())

        def read(taken: Array) -> tuple[Array, Values]:
            moved = block.read(model, at, jnp.where(taken, fresh, realised.points()))
            return block.terms(moved, kernels), moved.position

        bias = jnp.where(offered, jnp.zeros_like(lots), -jnp.inf)
        own_seed = stream(seed, "offer", turn)
        taken, margin, moved = _accept_each(own_seed, read, attribution.owner, bias)
        return either(margin > 0, (moved, jnp.where(taken, nodes, current[1])), current)

    def allocated(nodes: Array) -> Allocation:
        return allocation._replace(nodes=nodes)

    position, nodes = jax.lax.fori_loop(0, _REDRAWS, offer, (position, allocation.nodes))
    return position, allocated(nodes)


def non_centred_step(
    seed: Seed,
    model: Model,
    block: Block,
    attribution: Attribution,
    position: Values,
    allocations: dict[str, Allocation],
    curvatures: Array,
) -> tuple[Values, Allocation]:
    """Offer each kernel a new location and sd, with its values' z-scores held.

    The sticks and the empty nodes are integrated out, and a kernel that moves takes a new node, so
    it can leave its cell. `curvatures` only set the lengths of the steps.
    """
    name, at = block.density, model.read(position)
    allocation, realised, prior = allocations[name], at.realisations[name], at.priors[name]
    nodes, size, values = allocation.nodes, allocation.locations.shape[-1], realised.points()
    law = allocation.law(prior)
    owned = jnp.where(block.members & realised.present, nodes, -1)
    ones = jnp.ones(len(nodes), values.dtype)
    sums = jax.ops.segment_sum(jnp.vstack([ones, curvatures]).T, owned, size).T
    precisions = sums[1:].reshape(allocation.locations.shape) + 1 / prior.kappa0
    u = variates.uniform(stream(seed, "offers"), (3 + (law.dim + 1) * law.dim, size), values.dtype)
    length = variates.log_uniform_between(u[0], 0.7, 2.5)
    noise = length * variates.to_normal(u[1:-2]).reshape(-1, law.dim, size)
    walked, moved_values, stretch = allocation.walked(prior, precisions, noise, values)
    offered = sums[0] > 0
    offered &= attribution.separable | (u[-2] * offered.sum().astype(u.dtype) < 1)

    def with_offers(taken: Array) -> Allocation:
        return either(taken, walked, allocation)

    def read(taken: Array) -> tuple[Array, Values]:
        tried = jnp.where(taken[nodes], moved_values, values)
        moved, kernels = block.read(model, at, tried), kernels_of(allocations)
        return block.terms(moved, kernels | {name: with_offers(taken).kernels()}), moved.position

    def rough_log_prior(location: Array, variance: Array) -> Array:
        # It may not depend on the node, which the move changes.
        middle = jnp.asarray(law.depth // 2)
        return law.location_log_density(location) + law.variance_log_kernel(
            law.variance_statistic(variance), middle
        )

    owner = jnp.where(attribution.owner >= 0, nodes[attribution.owner], -1)
    if not block.members.all():
        owner = owner.at[-len(nodes) :].set(nodes)
    log_jacobians = _log_jacobians(stretch)
    bias = rough_log_prior(*walked[1:3]) - rough_log_prior(*allocation[1:3]) + log_jacobians
    taken, margin, moved = _accept_each(
        stream(seed, "test"), read, owner, jnp.where(offered, bias, -jnp.inf)
    )
    groups = model.layout.densities[name].num_groups
    lots = jnp.where(taken, u[-1], -jnp.inf)
    changed, log_ratio = allocation.relocated(
        stream(seed, "nodes"), allocation.counts(realised, groups), prior, lots, with_offers(taken)
    )
    margin += log_ratio + jnp.where(taken, log_jacobians, 0).sum()
    return either(margin > 0, (moved, changed), (position, allocation))


def _log_jacobians(stretch: Array) -> Array:
    # The walk is symmetric in the sd, and the prior is a density of its log.
    return -jnp.log(stretch)


def _accept_each(
    seed: Seed, read: Callable[[Array], tuple[Array, Values]], owner: Array, bias: Array
) -> tuple[Array, Array, Values]:
    """Take or leave each of U offers by the gain in its own terms, plus its `bias`.

    `read(taken)` gives the terms and the position when some offers are taken, and `owner` says
    whose each term is. A bias of -inf makes no offer. Returns the choice, the position, and
    between them the log Metropolis ratio of the terms less the log of a uniform. That ratio
    allows for the chance of making the same choice on the way back.
    """
    offered = bias > -jnp.inf
    log_u = jnp.log(variates.uniform(seed, (len(bias) + 1,), bias.dtype))

    def gains(terms: Array, bias: Array) -> Array:
        gain = jax.ops.segment_sum(terms[1] - terms[0], owner, len(bias)) + bias
        return jnp.where(offered & ~jnp.isnan(gain), jnp.minimum(gain, 0), -jnp.inf)

    before, _ = jax.vmap(read)(jnp.stack([jnp.zeros_like(offered), offered]))
    forward = gains(before, bias)
    taken = log_u[1:] < forward
    after, positions = jax.vmap(read)(jnp.stack([taken, offered & ~taken]))
    backward = gains(after, jnp.where(taken, -bias, bias))
    margin = (after[0] - before[0]).sum() + _log_choice_ratio(taken, forward, backward) - log_u[0]
    return taken, margin, jax.tree.map(lambda x: x[0], positions)


def _log_choice_ratio(taken: Array, forward: Array, backward: Array) -> Array:
    left = jnp.log(jnp.expm1(backward) / jnp.expm1(forward))
    return jnp.where(taken, backward - forward, left).sum()


def kernels_of(allocations: dict[str, Allocation]) -> dict[str, tuple[Array, Array]]:
    return {name: allocation.kernels() for name, allocation in allocations.items()}
