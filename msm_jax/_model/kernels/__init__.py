"""The families of kernels. `protocol.py` says what one must do, and each has a file."""

from typing import Any

from msm_jax._model.kernels.location_scale import Kernel, LocationScale, Shape, check_shape
from msm_jax._model.kernels.normal import Normal
from msm_jax._model.kernels.protocol import Kernels, KernelTable
from msm_jax._model.kernels.student import Student
from msm_jax._model.kernels.truncated import Truncated
from msm_jax._model.kernels.wrapped import Wrapped

__all__ = ["Kernel", "KernelTable", "Kernels", "Normal", "Truncated", "check", "choose"]


def check(kernel: Any) -> None:
    """Refuse a `kernel` argument that is not one."""
    if isinstance(kernel, Kernel):
        check_shape(kernel)
    elif not isinstance(kernel, str) or kernel not in ("normal", "student"):
        raise ValueError(
            "kernel must be 'normal', 'student', or an instance of a subclass of "
            f"msm_jax.kernels.Kernel, but got {kernel!r}."
        )


def choose(bounds: Any = None, kernel: str | Kernel = "normal", periodic: bool = False) -> Kernels:
    """Return the family for a standardised support (2,), or for the whole line."""
    if periodic:
        if kernel != "normal":
            raise ValueError(
                "period= wraps normal kernels round a circle, and takes no other kernel."
            )
        return Wrapped(bounds)
    if isinstance(kernel, Kernel):
        return LocationScale(bounds, Shape.of(kernel))
    if kernel == "student":
        return Student(bounds)
    return Normal() if bounds is None else Truncated(bounds)
