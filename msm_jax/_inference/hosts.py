"""Share the fits of one call among the hosts of a `jax.distributed` job."""

from typing import Any

import jax
import numpy as np

from msm_jax._inference.identity import checksum


def share(count: int) -> list[int]:
    """The indices that this host fits. All take equally many, repeating the last if need be."""
    hosts = jax.process_count()
    indices = range(jax.process_index(), count + -count % hosts, hosts)
    return [min(index, count - 1) for index in indices]


def check_same_call(sums: dict[str, int]) -> None:
    """Refuse, on every host, calls whose results would not belong together."""
    if differing := _differing(sums):
        raise ValueError(
            f"The hosts called fit_many with different {' and '.join(differing)}. Give every host "
            "the same arguments; each takes its own share of the work."
        )


def gather(stacked: Any, count: int) -> Any:
    """Interleave the hosts' results, a pytree of arrays with a leading axis over `share`."""
    leaves, structure = jax.tree.flatten(stacked)
    forms = [str(structure), *((leaf.shape, leaf.dtype) for leaf in leaves)]
    if _differing({"forms": checksum(forms)}) or any(leaf.dtype.hasobject for leaf in leaves):
        raise ValueError(
            "On several hosts, summary must return numeric arrays, with the same shapes and types "
            "for every data set."
        )

    def gather_one(own: np.ndarray) -> np.ndarray:
        # They travel as bytes, or JAX would round them to float32.
        as_bytes = np.ascontiguousarray(own).reshape(len(own), -1).view(np.uint8)
        everyone = np.ascontiguousarray(_from_all(as_bytes).swapaxes(0, 1))
        return everyone.view(own.dtype).reshape(-1, *own.shape[1:])[:count]

    return jax.tree.map(gather_one, stacked)


def _differing(sums: dict[str, int]) -> list[str]:
    everyone = _from_all(np.array(list(sums.values()), np.uint32))
    return [name for name, column in zip(sums, everyone.T, strict=True) if np.ptp(column)]


def _from_all(own: np.ndarray) -> np.ndarray:
    """Every host's array, on a new first axis."""
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(own)
