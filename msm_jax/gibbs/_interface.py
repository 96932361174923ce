"""`init` and `step` on plain arrays."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from msm_jax._model import kernels, priors
from msm_jax._model.kernels import Kernels
from msm_jax._model.priors import Prior
from msm_jax._numerics import binary_tree, checks, variates
from msm_jax.gibbs import _moves, _sweep
from msm_jax.gibbs._moves import Moves
from msm_jax.gibbs._observations import ABSENT, ALLOCATIONS, Binned, Spans, exact_values, points_of
from msm_jax.gibbs._parts import Parts
from msm_jax.gibbs._state import Info, State


def init(
    key: PRNGKeyArray,
    y: ArrayLike,
    prior: Prior,
    *,
    num_groups: int = 1,
    allocation: str = "auto",
) -> State:
    """Draw a starting state for the values `y` (n,), in their precision.

    Args:
        num_groups: How many groups the values fall into.
        allocation: Pass "slice" here too if `step` is to use it.

    Raises:
        ValueError: If `y` is not one non-empty column.

    Examples:
        >>> y, prior = jax.random.normal(jax.random.key(0), (50,)), Prior.paper(depth=3)
        >>> state = init(jax.random.key(1), y, prior)
        >>> state.mixture().locations.shape
        (15,)
    """
    num_groups = checks.integer("num_groups", num_groups, minimum=1)
    prior, values = priors.single(prior), _as_values(y)
    checks.one_of("allocation", allocation, ALLOCATIONS)
    return _init(key, values, *_apart(prior), num_groups, allocation)


def step(
    key: PRNGKeyArray,
    state: State,
    y: ArrayLike,
    prior: Prior,
    *,
    groups: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    allocation: str = "auto",
    moves: bool | None = None,
) -> tuple[State, Info]:
    """Make one sweep, which keeps the posterior given `y`. `y` may change between calls.

    Args:
        groups: Each value's group, from 0 to `num_groups - 1`.
        mask: False for values to ignore, such as padding.
        allocation: "auto" suits the device and the size. The others have the same target:
            "direct" (one dense table), "binned" (rejection from a table), "slice" (the paper's).
        moves: Whether to add the moves that shift whole clusters. By default they are on when the
            prior learns a hyperparameter.

    Returns:
        The next state, and the counts of the allocation.

    Raises:
        ValueError: If `state` was made for another prior or allocation, or the shapes differ.

    Examples:
        >>> state, info = step(jax.random.key(2), state, y, prior)
        >>> int(info.counts.sum())
        50
    """
    prior, values = priors.single(prior), _as_values(y)
    chosen = _moves.choose(prior, len(values), allocation, moves)
    num_groups, size = state.stop.shape[-2], state.locations.shape[-1]
    if size != binary_tree.num_nodes(priors.depth_of(prior)) or set(state.hyperparameters) != set(
        priors.hyperpriors(prior)
    ):
        raise ValueError("state was made for another depth or other learned hyperparameters.")
    if (state.nodes is None) == (allocation == "slice"):
        raise ValueError("allocation='slice' must be passed to both init and step, or to neither.")
    for name, column in (("groups", groups), ("mask", mask)):
        if column is not None and np.shape(column) != values.shape:
            raise ValueError(f"{name} has shape {np.shape(column)}, but y has {values.shape}.")
    if groups is not None:
        message = f"groups must be whole numbers below init's num_groups={num_groups}"
        checks.require(groups, lambda g: np.isin(g, np.arange(num_groups)), message)
    if not checks.is_traced((y, mask)):
        used = np.asarray(y)[slice(None) if mask is None else np.asarray(mask, bool)]
        checks.require(used, np.isfinite, "y must be finite wherever mask is not False")
    groups, mask = (None if column is None else jnp.asarray(column) for column in (groups, mask))
    return _step(key, state, values, *_apart(prior), groups, mask, allocation, chosen)


def _apart(prior: Prior) -> tuple[Prior, Kernels]:
    return priors.without_kernel(prior), kernels.choose(None, prior.kernel)


def _as_values(y: ArrayLike) -> Float[Array, " n"]:
    values = jnp.asarray(y)
    if values.ndim != 1 or not values.size:
        raise ValueError(f"y must have shape (n,), not {values.shape}. Use jax.vmap for a batch.")
    return values if values.dtype in (jnp.float32, jnp.float64) else values.astype(float)


def _parts(
    values: Float[Array, " n"],
    groups: Int[Array, " n"] | None,
    mask: Bool[Array, " n"] | None,
    num_groups: int,
    allocation: str,
    family: Kernels,
) -> Parts:
    group = jnp.zeros(values.shape, jnp.int32) if groups is None else groups.astype(jnp.int32)
    if not family.has_statistics:
        if allocation != "auto":
            raise ValueError("A kernel of your own takes no allocation=.")
        counts = jnp.ones_like(group) if mask is None else mask.astype(jnp.int32)
        ends = jnp.where(counts > 0, values, 0)
        return Parts.choose(
            Binned(Spans(ends, ends, counts), group, len(values)), num_groups, family
        )
    points = points_of(
        values, group if mask is None else jnp.where(mask, group, ABSENT), num_groups
    )
    return Parts.choose(exact_values(points, allocation), num_groups, family)


@partial(jax.jit, static_argnames=("num_groups", "allocation"))
def _init(
    key: PRNGKeyArray,
    values: Float[Array, " n"],
    prior: Prior,
    family: Kernels,
    num_groups: int,
    allocation: str,
) -> State:
    parts = _parts(values, None, None, num_groups, allocation, family)
    return _sweep.start(variates.seed_from(key), parts, prior)


@partial(jax.jit, static_argnames=("allocation", "moves"))
def _step(
    key: PRNGKeyArray,
    state: State,
    values: Float[Array, " n"],
    prior: Prior,
    family: Kernels,
    groups: Int[Array, " n"] | None,
    mask: Bool[Array, " n"] | None,
    allocation: str,
    moves: Moves,
) -> tuple[State, Info]:
    parts = _parts(
        values.astype(state.locations.dtype), groups, mask, len(state.stop), allocation, family
    )
    return _sweep.sweep(variates.seed_from(key), state, parts, prior, moves, jnp.array(False))
