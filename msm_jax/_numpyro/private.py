"""All that we need of NumPyro and that it does not make public.

`tests/unit/numpyro/test_private.py` checks each of these against the installed version.
"""

from collections.abc import Callable
from typing import Any

from numpyro.distributions import MaskedDistribution
from numpyro.distributions.batch_util import promote_batch_shape

from msm_jax._workarounds import drop_finished_loops


def mask_of(law: MaskedDistribution) -> Any:
    """Return a bool, or an array of the law's batch shape."""
    return law._mask


def run_arguments(mcmc: Any) -> tuple[tuple, dict[str, Any]]:
    """Return the arguments that the last run passed to the model."""
    return mcmc._args, mcmc._kwargs


def scan_step(site: dict[str, Any]) -> Any:
    """Return the number of the current step for a site inside a `scan`, and otherwise None."""
    return site["infer"].get("_scan_current_index")


def after_scan(family: type, restore: Callable[[Any], Any]) -> None:
    """Make `scan` call `restore` on a law of this family, once it has stacked the steps."""
    promote_batch_shape.register(family, restore)


class Resumable:
    """A kernel whose `init` is not repeated by a run that goes on from a state."""

    _initialised = False

    @property
    def _sample_fn(self) -> bool | None:
        """`MCMC` reads this before each chain of such a run, and calls `init` if it is None."""
        drop_finished_loops()
        return self._initialised or None
