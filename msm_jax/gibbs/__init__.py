"""The Gibbs sampler for one chain, as pure functions to `jit` and `vmap`.

They take the data as given: unlike `fit`, they neither standardise nor treat values as rounded.

>>> import jax, msm_jax as msm
>>> y, prior = jax.random.normal(jax.random.key(0), (50,)), msm.Prior.paper(depth=3)
>>> state = msm.gibbs.init(jax.random.key(1), y, prior)
>>> state, info = msm.gibbs.step(jax.random.key(2), state, y, prior)
>>> int(info.counts.sum())
50
"""

from msm_jax.gibbs._any_kernel import allocate, update_weights
from msm_jax.gibbs._interface import init, step
from msm_jax.gibbs._state import Info, State

__all__ = ["Info", "State", "allocate", "init", "step", "update_weights"]
