"""Kernels of your own shape, for `Prior(kernel=...)`."""

from msm_jax._model.kernels import Kernel

__all__ = ["Kernel"]
