"""Timing, isolation and reporting, for all the benchmarks."""

import argparse
import io
import itertools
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
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from queue import SimpleQueue
from typing import Any
from unittest.mock import patch

import jax
import numpy as np

import msm_jax as msm

ROOT = Path(__file__).parents[1]
FIGURES = ROOT / "docs" / "figures"


def timed(function: Callable, *args: Any, **kwargs: Any) -> tuple[float, Any]:
    """Return seconds on the wall clock, and the result."""
    began = time.perf_counter()
    result = jax.block_until_ready(function(*args, **kwargs))
    return time.perf_counter() - began, result


def best_time(function: Callable, *args: Any, repeats: int = 3) -> float:
    return min(timed(function, *args)[0] for _ in range(repeats))


@contextmanager
def worker(folder: Path = ROOT, cores: int = 1, first_core: int = 0) -> Iterator[Callable]:
    """Return a new process that imports the package from `folder`, pinned to some cores (Linux).

    It gives a function that makes a call there, and waits for the result. It reads no compiled
    program from disk.
    """
    allowed = os.sched_getaffinity(0)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        # The process takes over this one's path and cores when it starts.
        os.sched_setaffinity(0, sorted(allowed)[first_core : first_core + cores])
        sys.path.insert(0, str(folder))
        try:
            with patch.dict(os.environ, MSM_JAX_CACHE="0"):
                pool.submit(int).result()
        finally:
            sys.path.pop(0)
            os.sched_setaffinity(0, allowed)
        yield lambda *call: pool.submit(*call).result()


def isolated(function: Callable, *args: Any, cores: int = 1) -> Any:
    """Call a function in a `worker` of its own, with nothing compiled."""
    with worker(cores=cores) as call:
        return call(function, *args)


@contextmanager
def package_at(revision: str) -> Iterator[Path]:
    archive = subprocess.check_output(["git", "archive", revision, "msm_jax"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        yield Path(folder)


def spread(function: Callable, jobs: Sequence[tuple]) -> list[Any]:
    """Return `function(*job)` for each job, with one process on each core."""
    idle: SimpleQueue[Callable] = SimpleQueue()

    def run(job: tuple) -> Any:
        call = idle.get()
        try:
            return call(function, *job)
        finally:
            idle.put(call)

    cores = min(len(os.sched_getaffinity(0)), len(jobs))
    with ExitStack() as workers, ThreadPoolExecutor(cores) as threads:
        for core in range(cores):
            idle.put(workers.enter_context(worker(first_core=core)))
        return list(threads.map(run, jobs))


def peak_gigabytes() -> float:
    """Return the most memory that this process has held."""
    found = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    assert found is not None
    return int(found[1]) * 1024 / 1e9


def quiet_fit(y: Any, *args: Any, fit: Any = msm.fit, **options: Any) -> Any:
    # The benchmarks report R-hat themselves.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", msm.ConvergenceWarning)
        return fit(y, *args, progress_bar=False, **options)


def at_quantiles(y: np.ndarray) -> np.ndarray:
    return np.quantile(y, (np.arange(20) + 0.5) / 20)


def ess_and_r_hat(traces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ArviZ's bulk ESS and R-hat for each quantity of (chains, draws, quantities)."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    columns = np.moveaxis(np.asarray(traces, float), -1, 0)
    return np.array([arviz.ess(x) for x in columns]), np.array([arviz.rhat(x) for x in columns])


def run_on_cases(description: str, *parts: Callable[[Any], None]) -> None:
    """Run the command line of a benchmark whose parts may read a folder of cases."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("part", choices=by_name)
    parser.add_argument("folder", type=Path, nargs="?", help="of cases.py, its data and scores")
    parser.add_argument("--cases", nargs="+")
    parser.add_argument("--replicates", type=int, default=4)
    parser.add_argument("--short", action="store_true", help="score runs of 500 + 1000 sweeps")
    arguments = parser.parse_args()
    by_name[arguments.part](arguments)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a table in Markdown, with floats to three significant figures."""

    def cell(value: Any) -> str:
        if isinstance(value, float | np.floating):
            return f"{value:,.0f}" if abs(float(value)) >= 100 else f"{value:#.3g}"
        return f"{value:,}" if isinstance(value, int) else str(value)

    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("|", " | ".join(map(cell, row)), "|", flush=True)
    print(flush=True)
