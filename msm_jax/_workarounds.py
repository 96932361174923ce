"""All that we do only because of a fault in a library, or a difference between its releases.

Each entry names its upstream report, the versions that it is for, and when it can go.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro import util
from numpyro.distributions import Distribution

_JAX = jax.__version_info__

OWN_LOOPS: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}
"""A compiler option that keeps XLA's CPU loops in place of calls to YNNPACK.

Upstream: jax-ml/jax#39103 (wrong sums over large matrix products), #37465 (slow reductions).
Versions: the wrong sums are in JAX 0.10.2; the calls are slower on small arrays up to 0.12.
Remove: when `python -m benchmarks.against` shows no loss without it.
"""

OLD_EMITTERS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False} if _JAX < (0, 11) else {}
"""A compiler option for the earlier code generators, which compile sooner.

Upstream: openxla/xla#41173 reports the cost of the new ones.
Versions: JAX 0.10. By 0.12.2 the option is gone, and naming it is an error.
Remove: with JAX 0.10.
"""


@jax.jit(inline=True)
def materialise(x: Array) -> Array:
    """Return `x`, which a CPU then computes once, and not again inside every consumer.

    It is a scatter that writes nothing. The moves of one variable need it only inside `_numerics`.
    Without it, a sweep takes 1.2 times as long under covariates and 2.6 times for a long table.

    Upstream: openxla/xla#20440; the CPU compiler drops `optimization_barrier` before it fuses.
    Versions: JAX 0.10 to 0.12.
    Remove: when `lax.optimization_barrier` in its place makes a sweep no slower.
    """

    def scatter_nothing(x: Array) -> Array:
        # These updates stay a constant. XLA would make equal or rising ones anew in every call.
        beyond, updates = np.array([x.size, x.size + 1]), np.array([1, 0], x.dtype)
        return x.at[(beyond,) * x.ndim].set(updates, mode="drop")

    return lax.platform_dependent(x, cpu=scatter_nothing, default=lambda x: x) if x.ndim else x


def apart_from_sums(x: Array) -> Array:
    """Return a result of a user's model, so that no sum of ours is fused with its products.

    NumPyro compiles a model itself, and takes no `OWN_LOOPS`.

    Upstream: jax-ml/jax#39103.
    Versions: JAX 0.10.2, from 128 KiB a column. The fault is gone by 0.12.2.
    Remove: when the oldest JAX that we allow is free of it.
    """
    at_risk = _JAX < (0, 12, 2) and x.size >= 2**13 and jnp.issubdtype(x.dtype, jnp.floating)
    return materialise(x) if at_risk else x


def for_each_matrix(function: Callable[..., Array], *batches: Array) -> Array:
    """Return `vmap(function)(*batches)`, for a function that calls LAPACK.

    On a CPU a batched call waits on XLA's threads from one of those threads. If every chain makes
    one at the same moment, none is left to do the work, and the process hangs.

    Upstream: no report of the hang is known; jax-ml/jax#39292 is another fault of those threads.
    Versions: seen on JAX 0.10.2.
    Remove: when fits with covariates finish without it, with a chain on every core.
    """

    def in_turn(*batches: Array) -> Array:
        if len(batches[0]) > 2:
            return lax.map(lambda each: function(*each), batches)
        return jnp.stack([function(*each) for each in zip(*batches, strict=True)])

    return lax.platform_dependent(*batches, cpu=in_turn, default=jax.vmap(function))


@cache
def initialise_lapack() -> None:
    """Lower a call to LAPACK, without which a loaded program that makes one would crash.

    Upstream: jax-ml/jax#28908.
    Versions: JAX 0.10 to 0.12.
    Remove: when that report is closed.
    """
    jax.jit(lax.linalg.cholesky).lower(np.eye(1, dtype=np.float32))


@jax.tree_util.register_pytree_node_class
class _ByName:
    def __init__(self, law: Distribution) -> None:
        self.law = law

    def tree_flatten(self) -> tuple[tuple[dict[str, Any]], tuple[Any, ...]]:
        values, static = self.law.tree_flatten()
        fields = zip(self.law.gather_pytree_data_fields(), values, strict=True)
        named = sorted(zip(self.law.gather_pytree_aux_fields(), static, strict=True))
        children = {name: in_fixed_order(value) for name, value in fields}
        return (children,), (type(self.law), tuple(named))

    @staticmethod
    def tree_unflatten(static: tuple[Any, ...], children: Any) -> Distribution:
        (family, named), (fields,) = static, children
        own = tuple(dict(named)[name] for name in family.gather_pytree_aux_fields())
        return family.tree_unflatten(own, [fields[n] for n in family.gather_pytree_data_fields()])


def in_fixed_order(value: Any) -> Any:
    """Return a stand-in for a law, which flattens by its fields' names and unflattens to the law.

    NumPyro's own order follows Python's string hashes, so a program that one interpreter stored
    would get its arguments in another order from the next.

    Upstream: no report is known; see `Distribution.gather_pytree_data_fields`.
    Versions: NumPyro 0.22.
    Remove: when that method sorts its fields.
    """
    return _ByName(value) if isinstance(value, Distribution) else value


def drop_finished_loops() -> None:
    """Free the loops that NumPyro compiled for chains which have ended.

    Without a progress bar it compiles each chain's loop under a key that no later call can have.
    JAX would keep them all, and a process would run out of memory mappings after some nine models.
    No other function is traced or compiled again for this.

    Upstream: no report is known; see `_body_fn` in `numpyro.util.fori_collect`.
    Versions: NumPyro 0.22.
    Remove: when that function is jitted before it is cached, not after.
    """
    loop: Any = jax.jit(util._fori_collect_loop, static_argnums=(0, 1), donate_argnums=3)
    loop.clear_cache()


def arviz_from_dict(arviz: Any, groups: dict[str, Any], **options: Any) -> Any:
    """Return `arviz.from_dict` of the groups, which ArviZ 0.23 takes as keywords.

    Upstream: ArviZ 1.0 changed the signature, and cannot be installed on Python 3.11.
    Versions: ArviZ 0.23.
    Remove: with Python 3.11.
    """
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **options)
    return arviz.from_dict(groups, **options)
