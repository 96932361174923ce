"""The Gibbs sampler for one chain, as pure functions to `jit` and `vmap`.

They take the data as given: unlike `fit`, they neither standardise nor treat values as rounded.

The axes in the annotations are: K nodes, of which I are inner, in a tree of depth D; G groups;
n values, or N with their padding; U spans; M proposals or chosen nodes; and S statistics.
"""

from msm_jax.gibbs._any_kernel import allocate, update_weights
from msm_jax.gibbs._interface import init, step
from msm_jax.gibbs._state import Info, State

__all__ = ["Info", "State", "allocate", "init", "step", "update_weights"]
