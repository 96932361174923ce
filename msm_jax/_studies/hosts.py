"""Share the fits of one call among the hosts of a `jax.distributed` job."""

from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from msm_jax._files import saving
from msm_jax._files.identity import checksum
from msm_jax._numerics.threads import first_done, thread_pool
from msm_jax._posterior.fit import Fit

_ROLL_CALL_SECONDS = 15.0
_WORKING, _DONE, _FAILED = range(3)


def share(count: int) -> list[int]:
    """Return the indices that this host fits. All take equally many, repeating the last."""
    hosts = jax.process_count()
    indices = range(jax.process_index(), count + -count % hosts, hosts)
    return [min(index, count - 1) for index in indices]


def check_same_call(sums: dict[str, int]) -> None:
    """Refuse, on every host, calls whose results would not belong together."""
    # The first exchange gives up on a host that is 30 s late. This waits for any that is alive.
    with multihost_utils.live_devices(jax.devices()):
        pass
    if differing := _differing(sums):
        raise ValueError(
            f"The hosts called fit_many with different {' and '.join(differing)}. Give every host "
            "the same arguments; each takes its own share of the work."
        )


@contextmanager
def roll_calls() -> Iterator[None]:
    """Return a block that every host leaves when the last of them has, however much later.

    An exchange among hosts fails if one joins it half an hour late. So while they work, a thread
    of each says how its host stands every few seconds, and none is ever waited for longer.
    """
    own, ended = np.array([_WORKING], np.uint32), Event()

    def call_the_roll() -> np.ndarray:
        while True:
            ended.wait(_ROLL_CALL_SECONDS)
            everyone = _from_all(own.copy()).ravel()
            if _WORKING not in everyone or _FAILED in everyone:
                return np.flatnonzero(everyone == _FAILED)

    with thread_pool(1) as submit:
        roll = submit(call_the_roll)
        try:
            yield
            own[0] = _DONE
        finally:
            own[0] = own[0] or _FAILED
            ended.set()
            first_done([roll])
    if len(failed := roll.result()):
        raise RuntimeError(
            f"fit_many failed on host {failed[0]}, whose own error names the cause. With "
            "checkpoint=, the same call goes on from the results so far."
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


def gather_fits(own: list[Fit], count: int) -> list[Fit]:
    """Return every host's fits, in order. They travel as files, since their shapes may differ."""
    files = [np.frombuffer(saving.to_bytes(fit), np.uint8) for fit in own]
    sizes = gather(np.array(list(map(len, files))), count)
    padded = gather(np.stack([np.pad(x, (0, sizes.max() - len(x))) for x in files]), count)
    return [saving.from_bytes(x[:size].tobytes()) for x, size in zip(padded, sizes, strict=True)]


def _differing(sums: dict[str, int]) -> list[str]:
    everyone = _from_all(np.array(list(sums.values()), np.uint32))
    return [name for name, column in zip(sums, everyone.T, strict=True) if np.ptp(column)]


def _from_all(own: np.ndarray) -> np.ndarray:
    """Return every host's array, on a new first axis.

    `process_allgather` would need the hosts to have equally many devices.
    """
    mesh = Mesh([jax.local_devices(host)[0] for host in range(jax.process_count())], "hosts")
    shared = jax.make_array_from_process_local_data(NamedSharding(mesh, P("hosts")), own[None])
    return np.asarray(jax.jit(jnp.asarray, out_shardings=NamedSharding(mesh, P()))(shared))
