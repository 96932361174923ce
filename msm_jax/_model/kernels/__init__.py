"""The families of kernels. `protocol.py` says what one must do, and each has a file."""

from typing import Any

from msm_jax._model.kernels.normal import Normal
from msm_jax._model.kernels.protocol import Kernels, KernelTable
from msm_jax._model.kernels.truncated import Truncated

__all__ = ["KernelTable", "Kernels", "Normal", "Truncated", "choose"]


def choose(bounds: Any = None) -> Kernels:
    """Return the family for a standardised support (2,), or for the whole line."""
    return Normal() if bounds is None else Truncated(bounds)
