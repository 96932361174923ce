"""Timing, isolation and reporting, for all the benchmarks."""

import io
import multiprocessing
import os
import re
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jax
import numpy as np

import msm_jax as msm

ROOT = Path(__file__).parents[1]
FIGURES = ROOT / "docs" / "figures"


def timed(function: Callable, *args: Any, **kwargs: Any) -> tuple[float, Any]:
    """Seconds on the wall clock, and the result."""
    began = time.perf_counter()
    result = jax.block_until_ready(function(*args, **kwargs))
    return time.perf_counter() - began, result


def best_time(function: Callable, *args: Any, repeats: int = 3) -> float:
    return min(timed(function, *args)[0] for _ in range(repeats))


def isolated(function: Callable, *args: Any, cores: int = 1) -> Any:
    """Call a function in a new process, with nothing compiled, pinned to some cores (Linux)."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[:cores])
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(function, *args).result()
    finally:
        os.sched_setaffinity(0, allowed)


@contextmanager
def package_at(revision: str) -> Iterator[Path]:
    archive = subprocess.check_output(["git", "archive", revision, "msm_jax"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        yield Path(folder)


def isolated_at(folder: Path, function: Callable, *args: Any) -> Any:
    """A new process takes over this one's path, and so imports the package from `folder`."""
    sys.path.insert(0, str(folder))
    try:
        return isolated(function, *args)
    finally:
        sys.path.pop(0)


def _pin_to_next(cores: Any) -> None:
    os.sched_setaffinity(0, [cores.get()])


def spread(function: Callable, jobs: Iterable[tuple]) -> list[Any]:
    """`function(*job)` for each job, with one process on each core."""
    context, allowed = multiprocessing.get_context("spawn"), os.sched_getaffinity(0)
    cores = context.Queue()
    for core in allowed:
        cores.put(core)
    # NumPy starts its threads before a process is pinned, and they would spin on the other cores.
    one_thread = patch.dict(os.environ, OPENBLAS_NUM_THREADS="1")
    with one_thread, ProcessPoolExecutor(len(allowed), context, _pin_to_next, (cores,)) as pool:
        return list(pool.map(partial(_call, function), jobs))


def _call(function: Callable, job: tuple) -> Any:
    return function(*job)


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    found = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    assert found is not None
    return int(found[1]) * 1024 / 1e9


def quiet_fit(y: Any, *args: Any, **options: Any) -> msm.Posterior:
    """The benchmarks report R-hat themselves."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", msm.ConvergenceWarning)
        return msm.fit(y, *args, progress_bar=False, **options)


def ess_and_r_hat(traces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """ArviZ's bulk ESS and R-hat for each quantity of (chains, draws, quantities)."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    columns = np.moveaxis(np.asarray(traces, float), -1, 0)
    return np.array([arviz.ess(x) for x in columns]), np.array([arviz.rhat(x) for x in columns])


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """In Markdown, with floats to three significant figures."""

    def cell(value: Any) -> str:
        if isinstance(value, float | np.floating):
            return f"{value:,.0f}" if abs(float(value)) >= 100 else f"{value:#.3g}"
        return f"{value:,}" if isinstance(value, int) else str(value)

    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(cell, row)), "|")
    print(flush=True)
