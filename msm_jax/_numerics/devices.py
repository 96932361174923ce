"""Operations that give one result on any device and in any batch, at a fitting cost."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import backend

Tree = TypeVar("Tree")

product = partial(jnp.einsum, precision=lax.Precision.HIGHEST)
"""`einsum` that an accelerator may not round to TF32."""


def by_platform(cpu: Callable[..., Tree], accelerator: Callable[..., Tree], *args: Any) -> Tree:
    """Take two ways to one result, and compiles only that of the device."""
    return lax.platform_dependent(*args, cpu=cpu, default=accelerator)


def sum_by(values: Array, segments: Any, size: int) -> Array:
    """Return `segment_sum`. An accelerator would add floats in another order in every run."""

    def masked(values: Array, segments: Array) -> Array:
        member = segments == lax.iota(segments.dtype, size)[:, None]
        return jnp.where(jnp.expand_dims(member, range(2, values.ndim + 1)), values, 0).sum(
            1, dtype=values.dtype
        )

    return by_platform(partial(jax.ops.segment_sum, num_segments=size), masked, values, segments)


@jax.custom_batching.custom_vmap
def _for_any_chain(due: Array) -> Array:
    return due


@_for_any_chain.def_vmap
def _over_chains(_size: int, _batched: list[bool], due: Array) -> tuple[Array, bool]:
    return _for_any_chain(due.any(0)), False


def when(due: Array, move: Callable[[Tree], Tree], current: Tree) -> Tree:
    """Make a move if it is due. Under `vmap`, `lax.cond` alone would always make it."""

    def where_due(current: Tree) -> Tree:
        return jax.tree.map(partial(jnp.where, due), move(current), current)

    return lax.cond(_for_any_chain(jnp.asarray(due)), where_due, lambda same: same, current)


def default_device() -> Any:
    """Return where JAX would compute now. It follows `jax.default_device`."""
    return backend.get_default_device()


def chosen_device() -> Any:
    """Return the device that the user made JAX's default, or None."""
    return jax.config.values["jax_default_device"]


def cpu_device() -> Any:
    """Return the CPU, or the default device if JAX was started with no CPU backend."""
    if default_device().platform != "cpu":
        with suppress(RuntimeError):
            return jax.local_devices(backend="cpu")[0]
    return default_device()


def on_the_cpu() -> AbstractContextManager:
    """Return a context for work that an accelerator would do slowly, or not at all."""
    return nullcontext() if default_device().platform == "cpu" else jax.default_device(cpu_device())
