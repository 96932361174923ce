"""Spread independent jobs over the cores. JAX releases the interpreter lock while it computes."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache, partial
from threading import current_thread
from typing import Any, TypeVar, cast

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")

_NAME = "msm_jax"


@cache
def _first_process() -> int:
    return os.getpid()


def refuse_fork() -> None:
    """Raise in a fork of a process that has computed, where JAX would wait for ever."""
    if _first_process() != os.getpid():
        raise RuntimeError(
            "This process is a fork of one that has used JAX, whose threads it lacks. Use "
            "msm.fit_many, which takes every core, or start the workers with "
            "multiprocessing.get_context('spawn')."
        )


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def thread_pool(size: int) -> Iterator[Callable[..., Future]]:
    """Return a `submit` whose jobs keep the caller's precision and default device.

    On leaving, it drops the jobs that have not begun, and does not wait for the others.
    """
    pool, config = ThreadPoolExecutor(size, _NAME), cast(Any, jax.config)

    def run(x64: bool, device: Any, job: Callable[[], Any]) -> Any:
        # JAX's context managers hold for one thread only.
        with jax.enable_x64(x64), jax.default_device(device):
            return job()

    def submit(job: Callable, *args: Any) -> Future:
        return pool.submit(
            run, config.jax_enable_x64, config.jax_default_device, partial(job, *args)
        )

    try:
        yield submit
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def first_done(futures: Iterable[Future]) -> set[Future]:
    """Wait until some are done. Without a timeout, Windows would not deliver Ctrl-C."""
    while not (done := wait(futures, 0.2, FIRST_COMPLETED).done):
        pass
    return done


def parallel_map(job: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Return `map` on a thread for each core, or in turn if it is called from one of those."""
    size = min(num_cores(), len(items))
    if size <= 1 or current_thread().name.startswith(_NAME):
        return [job(item) for item in items]
    with thread_pool(size) as submit:
        return [first_done([x]).pop().result() for x in [submit(job, item) for item in items]]
