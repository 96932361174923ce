"""The kinds of weights. `protocol.py` says what one must do, and each has a file."""

from msm_jax.gibbs._weights.grouped import Grouped
from msm_jax.gibbs._weights.protocol import WeightLaw, Weights
from msm_jax.gibbs._weights.single import Single

__all__ = ["Grouped", "Single", "WeightLaw", "Weights", "choose"]


def choose(num_groups: int) -> Weights:
    return Single() if num_groups == 1 else Grouped(num_groups)
