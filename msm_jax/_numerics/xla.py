"""What we ask of the compiler."""

from collections.abc import Callable
from functools import cache, wraps
from threading import Lock
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tree = TypeVar("Tree")

_CPU_OPTIONS = {
    # Chains already have a core each; threads inside small operations only add overhead.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # XLA's own loops measure faster than its library calls on arrays of our size.
    "xla_cpu_experimental_ynn_fusion_type": "",
}

_HASTY_OPTIONS = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


def materialise(x: Array) -> Array:
    """The identity, made so that XLA computes `x` once instead of once in every consumer.

    It is a scatter that writes nothing: JAX 0.10 drops `optimization_barrier` before it fuses.
    """
    return x.ravel().at[np.array([x.size, x.size + 1])].set(0, mode="drop").reshape(x.shape)


def when(due: Array, move: Callable[[Tree], Tree], current: Tree) -> Tree:
    """A loop of one turn or none: under `vmap`, `lax.cond` would make the move in every sweep."""
    return lax.while_loop(
        lambda carry: carry[0], lambda carry: (jnp.array(False), move(carry[1])), (due, current)
    )[1]


@cache
def _supported_options(hasty: bool = False) -> dict[str, Any]:
    """Option names change between releases of XLA, and none of them changes a result."""
    if jax.default_backend() != "cpu":
        return {}
    options = _HASTY_OPTIONS if hasty else _CPU_OPTIONS
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def hasty_jit(function: Callable) -> Callable:
    """For a large program that runs briefly, and outside any trace: compile it quickly."""
    return jax.jit(function, compiler_options=_supported_options(hasty=True))


def tuned_jit(*static_argnames: str) -> Callable[[Callable], Callable]:
    """`jax.jit` with our compiler options, for functions that are called outside any trace."""

    def decorate(function: Callable) -> Callable:
        @cache
        def jitted() -> Callable:
            options = _supported_options()
            return jax.jit(function, static_argnames=static_argnames, compiler_options=options)

        lock = Lock()

        @wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            # Two threads that each made their own `jit` would each compile it.
            with lock:
                compiled = jitted()
            return compiled(*args, **kwargs)

        return call

    return decorate
