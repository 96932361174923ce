"""Spread independent jobs over the cores. JAX releases the interpreter lock while it computes."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from threading import Event, current_thread
from typing import TypeVar

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")

_NAME = "msm_jax"


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def parallel_map(
    job: Callable[[Item], Result],
    items: Sequence[Item],
    *,
    workers: int | None = None,
    stop: Event | None = None,
) -> list[Result]:
    """`map` on threads. An error or Ctrl-C returns at once, and sets `stop` for running jobs."""
    workers = min(workers or num_cores(), len(items))
    if workers <= 1 or current_thread().name.startswith(_NAME):
        return [job(item) for item in items]
    x64 = bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]

    def run(item: Item) -> Result:
        # JAX's context managers hold for one thread only.
        with jax.enable_x64(x64):
            return job(item)

    # Jobs that would be left over for a last, half-idle round share the cores with the first.
    spare = len(items) % workers
    pools = ThreadPoolExecutor(workers, _NAME), ThreadPoolExecutor(max(spare, 1), _NAME)
    try:
        futures = [pools[i < spare].submit(run, item) for i, item in enumerate(items)]
        pending = set(futures)
        while pending:
            # Without a timeout, Windows would not deliver Ctrl-C.
            done, pending = wait(pending, timeout=0.2, return_when=FIRST_EXCEPTION)
            for future in done:
                future.result()
        return [future.result() for future in futures]
    except BaseException:
        if stop is not None:
            stop.set()
        raise
    finally:
        for pool in pools:
            pool.shutdown(wait=False, cancel_futures=True)
