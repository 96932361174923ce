"""One chain: its state, its start and its sweep."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from msm_jax import _checks, _prior, _random, _tree, sticks
from msm_jax._kernel_prior import variance_from_log
from msm_jax._prior import Prior
from msm_jax._xla import when
from msm_jax.gibbs._clusters import ALLOCATIONS, Clusters, allocate_all
from msm_jax.gibbs._conjugate import draw_parameters
from msm_jax.gibbs._hyperparameters import update_hyperparameters
from msm_jax.gibbs._observations import SMALL_CAPACITY, Observations
from msm_jax.gibbs._reseat import reseat
from msm_jax.gibbs._trades import trade
from msm_jax.mixture import Mixture

FEWEST_FOR_TRADES = 600
"""Observations. With fewer, trades cost more time than they save (`benchmarks.moves`)."""

TRADE_PERIOD = 16
RESEAT_PERIOD = 4
"""Sweeps between two runs of trades, and between two rounds of reseating and hyperparameters."""

TRADES = 128
"""The fewest in a run."""

Tree = TypeVar("Tree")


class State(NamedTuple):
    """The state of one chain, for G groups on a tree with I inner nodes out of K.

    Read its fields by name, as with `Info`: a later release may add more.
    """

    stop: Array
    """logit S, shape (G, I)."""
    right: Array
    """logit R, shape (G, I)."""
    locations: Array
    """(K,)."""
    variances: Array
    """(K,)."""
    hyperparameters: dict[str, Array]
    """The learned ones, by name."""
    sweeps: Array
    """How many sweeps have been made."""
    nodes: Array | None = None
    """The node of each observation, kept for the slice allocation alone."""

    @property
    def log_weights(self) -> Array:
        """(G, K)."""
        return sticks.log_weights(self.stop, self.right)

    def mixture(self, group: int = 0) -> Mixture:
        """The current density of one group."""
        return Mixture(self.log_weights[..., group, :], self.locations, self.variances)


class Info(NamedTuple):
    """What one sweep did."""

    counts: Array
    """Observations at each node, shape (G, K)."""


class Method(NamedTuple):
    """The static choices of a sweep."""

    allocation: str
    reseats: bool
    trades: bool


def method_for(
    prior: Prior, size: int, allocation: str = "auto", moves: bool | None = None
) -> Method:
    _checks.one_of("allocation", allocation, ALLOCATIONS)
    if moves and allocation == "slice":
        raise ValueError("allocation='slice' needs each value's last node, so it allows no moves.")
    if moves is None:
        moves = allocation != "slice" and bool(_prior.hyperpriors(prior))
    return Method(allocation, moves, moves and size > FEWEST_FOR_TRADES)


def inexact_sweeps(num_warmup: int) -> int:
    """How many of the first sweeps may be `warming`. The rest of the warm-up is exact."""
    return 4 * num_warmup // 5


def cast(tree: Tree, dtype: jnp.dtype) -> Tree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def start(seed: Array, data: Observations, prior: Prior, method: Method) -> State:
    """A random state with weight at every scale, so that no feature of the data is out of reach."""
    seeds, dtype, depth = _random.split(seed, 2), data.dtype, _prior.depth_of(prior)
    values = cast(_prior.sample_hyperparameters(seeds[0], cast(prior, dtype)), dtype)
    law = _prior.kernel_prior(_prior.with_values(cast(prior, dtype), values))
    size = _tree.num_nodes(depth)
    u = _random.uniform(seeds[1], (2 + 2 * data.num_groups, size), dtype)
    noise = _random.to_normal(u[1:])
    stop, right = noise[1:, : size // 2].reshape(2, data.num_groups, -1)
    scales_below = jnp.asarray(depth - _tree.scales(depth)[: size // 2], dtype)
    variances = variance_from_log(law.log_rate() - jnp.log(law.k) + noise[0] * lax.rsqrt(law.k + 2))
    nodes = None
    if method.allocation == "slice":
        assert data.points is not None
        nodes = jnp.zeros_like(data.points.group)
    locations = law.locations_at(u[0], 1 - u[0])
    stop -= jnp.log(scales_below)
    return State(stop, right / 2, locations, variances, values, jnp.int32(0), nodes)


def sweep(
    seed: Array, state: State, data: Observations, prior: Prior, method: Method, warming: Array
) -> tuple[State, Info]:
    """Trades, allocation, then `renew`. The sweep is exact unless `warming`."""
    seeds = _random.split(seed, 5)
    mixture = traded(seeds[0], state, data, prior, method, warming)
    clusters, nodes = allocate_all(seeds[1], data, mixture, method.allocation, state.nodes)
    state = state._replace(locations=mixture.locations, variances=mixture.variances, nodes=nodes)
    return renew(seeds[2:], state, data, clusters, prior, method, warming)


def traded(
    seed: Array, state: State, data: Observations, prior: Prior, method: Method, warming: Array
) -> Mixture:
    """The state's mixture, with (G, K) weights, after any trades that are due."""
    fixed = _prior.with_values(cast(prior, data.dtype), state.hyperparameters)
    shapes, law = _prior.stick_shapes(fixed), _prior.kernel_prior(fixed)
    mixture = Mixture(state.log_weights, state.locations, state.variances)
    if not method.trades or data.num_groups > 1:
        return mixture

    def run_trades(current: Mixture) -> Mixture:
        single = current._replace(log_weights=current.log_weights[0])
        # Trades cost the same at any n, so more of them keep pace with the rest of the sweep.
        count = jnp.clip(data.all_spans().counts.sum(dtype=jnp.int32) // 10, TRADES, 4096)
        single = trade(seed, data, shapes, law, single, count, warming)
        return single._replace(log_weights=single.log_weights[None])

    period = jnp.where(warming, TRADE_PERIOD // 4, TRADE_PERIOD)
    return when(state.sweeps % period == 0, run_trades, mixture)


def renew(
    seeds: Sequence[Array],
    state: State,
    data: Observations,
    clusters: Clusters,
    prior: Prior,
    method: Method,
    warming: Array,
) -> tuple[State, Info]:
    """Reseating, hyperparameters, then sticks and kernels, given the clusters; a seed for each.

    The first two integrate out the sticks and the empty nodes, which is valid because the last
    step draws all of those afresh. So may any move between the allocation and this.
    """
    prior = cast(prior, data.dtype)
    fixed = _prior.with_values(prior, state.hyperparameters)
    shapes, law = _prior.stick_shapes(fixed), _prior.kernel_prior(fixed)

    def run_collapsed(current: tuple[Clusters, Array, Array, dict[str, Array]]) -> tuple:
        clusters, locations, variances, values = current
        if method.reseats:
            source, locations = reseat(seeds[0], data, clusters, shapes, law, locations, variances)
            clusters, variances = jax.tree.map(lambda x: x[..., source], (clusters, variances))
        values = update_hyperparameters(seeds[1], prior, values, clusters.counts, variances)
        return clusters, locations, variances, values

    current = clusters, state.locations, state.variances, state.hyperparameters
    # Beside a large allocation these cost next to nothing.
    due = state.sweeps % (RESEAT_PERIOD if data.capacity <= 8 * SMALL_CAPACITY else 1) == 0
    due |= warming & method.trades
    clusters, locations, variances, values = when(due, run_collapsed, current)
    fixed = _prior.with_values(prior, values)
    shapes, law = _prior.stick_shapes(fixed), _prior.kernel_prior(fixed)
    drawn = draw_parameters(seeds[2], data, clusters, shapes, law, locations, variances)
    return State(*drawn, values, state.sweeps + 1, state.nodes), Info(clusters.counts)
