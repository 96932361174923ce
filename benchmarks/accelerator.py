"""Check an accelerator's answers against the CPU's, and time it beside this machine's cores.

Name parts to run only those. With no accelerator, the CPU stands in for one on smaller cases, which
shows only that the command works.
"""

import argparse
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size

import msm_jax as msm
from benchmarks import models
from benchmarks.conditional_laws import wavy_table
from benchmarks.densities import CLAW
from benchmarks.harness import ROOT, isolated, peak_gigabytes, print_table, quiet_fit, spread, timed
from msm_jax._data.options import Options
from msm_jax._inference import chains
from msm_jax._inference.tasks import ColumnTask, Task
from msm_jax._multivariate.data import reading
from msm_jax._multivariate.task import JointTask
from msm_jax._numerics.programs import Program
from msm_jax._regression.task import RegressionTask

CORES = len(os.sched_getaffinity(0))
POINTS = np.linspace(-2, 2, 9)
FITS = "fit", "fit_many", "fit_options", "fit_joint", "real_columns"
GEWEKE = "sweep", "regression", "multivariate", "truncation_and_errors"
TEST_SECONDS, STUDY_SECONDS = 440, 250
LARGE = ("values", 10**6), ("rows with covariates", 10**5), ("rows, jointly", 10**5)
USUAL: dict[str, Any] = {"num_warmup": 500, "num_samples": 1000}
BRIEF: dict[str, Any] = {"num_warmup": 100, "num_samples": 100}


def on(platform: str, function: Callable, *args: Any, cores: int = CORES) -> Any:
    """Call a function in a new process, whose fits all run on the platform."""
    settings = {"JAX_PLATFORMS": "cpu"} if platform == "cpu" else {"JAX_DEFAULT_DEVICE": platform}
    with patch.dict(os.environ, settings):
        return isolated(function, *args, cores=cores)


@contextmanager
def compiling() -> Iterator[list[float]]:
    """Give a list that gathers the seconds in which our programs are traced and compiled."""
    seconds: list[float] = []
    plain = Program._compile

    def clocked(*args: Any) -> Any:
        taken, executable = timed(plain, *args)
        seconds.append(taken)
        return executable

    with patch.object(Program, "_compile", clocked):
        yield seconds


def _pytest(platform: str, marks: str, files: list[str]) -> None:
    """Run tests with every fit on the platform, for as long as a part may take."""
    limit = ["timeout", "--signal=INT", "--kill-after=20", str(TEST_SECONDS)]
    options = ["-q", "--tb=line", f"-n={min(CORES, 8)}", "--dist=worksteal", "-m", marks]
    with subprocess.Popen(
        [*limit, sys.executable, "-m", "pytest", *options, *files],
        stdout=subprocess.PIPE,
        text=True,
        cwd=ROOT,
        env=os.environ | {"JAX_DEFAULT_DEVICE": platform},
    ) as tests:
        for line in tests.stdout or ():
            print(line, end="", flush=True)


def fits(platform: str) -> None:
    _pytest(platform, "not slow", [f"tests/end_to_end/test_{name}.py" for name in FITS])


def geweke(platform: str) -> None:
    _pytest(platform, "not exhaustive", [f"tests/invariance/test_{name}.py" for name in GEWEKE])


def _draws(call: str, platform: str, seed: int) -> np.ndarray:
    """Return (chains, draws, quantities) of one public call."""
    x, y = wavy_table(300)
    x, rows = x[:, 1], np.c_[x[:, 1], y]
    fit: Callable = partial(quiet_fit, seed=seed, **USUAL)
    with jax.default_device(jax.devices(platform)[0]):
        if call == "fit":
            return fit(CLAW.sample(2000, 0)).pdf_draws(POINTS)
        if call == "fit_many":
            ys = [CLAW.sample(100, index) for index in range(8)]
            return np.concatenate(fit(ys, fit=msm.fit_many).pdf_draws(POINTS), -1)
        if call == "fit_joint":
            return fit(rows, fit=msm.fit_joint).pdf_draws(rows[:20])
        if call == "regression":
            return fit(y, covariates=x).pdf_draws(y[:20], covariates=x[:20])
        samples = models.sample(models.regression, msm.MSMGibbs, 4, 500, 1000, seed)[2]
        return np.stack([samples["slope"], samples["scale"], samples["intercept"]], -1)


def answers(platform: str) -> None:
    """Compare posterior means. The seeds differ, so a right device is about one error away."""
    calls = "fit", "fit_many", "fit_joint", "regression", "MSMGibbs"
    found = spread(_draws, [(call, *x) for call in calls for x in [(platform, 1), ("cpu", 0)]])
    means = [x.mean((0, 1)) for x in found]
    errors = [x.std((0, 1)) / np.sqrt(effective_sample_size(x)) for x in found]
    rows = []
    for call, i in zip(calls, range(0, len(found), 2), strict=True):
        gaps = np.abs(means[i] - means[i + 1]) / np.hypot(errors[i], errors[i + 1])
        rows.append((call, len(gaps), np.sqrt(np.mean(gaps**2)), gaps.max()))
    print_table(("Call", "Quantities", "Gap in Monte Carlo errors, rms", "Largest"), rows)


def _study(size: int, count: int) -> tuple[float, float, float, float]:
    """Return a default study's seconds to compile, data sets a second, and gigabytes."""
    ys = [CLAW.sample(size, index) for index in range(count)]
    run = partial(quiet_fit, fit=msm.fit_many, summary=lambda post: post.pdf(POINTS))
    with compiling() as compiled:
        # A batch holds at most 256 data sets, and its program serves a run of any length.
        run(ys[:256], num_warmup=0, num_samples=1)
        seconds, _ = timed(run, ys)
    on_device = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", np.nan)
    return sum(compiled), count / seconds, on_device / 1e9, peak_gigabytes()


def _studies(size: int, platform: str) -> None:
    def rows() -> Iterator[tuple]:
        two_cores = on("cpu", _study, size, 50, cores=2)
        yield "2 cores", 50, *two_cores, 1.0
        found = on("cpu", _study, size, 20 * CORES)
        yield f"{CORES} cores", 20 * CORES, *found, found[1] / two_cores[1]
        for count in (100, 1000, 10_000) if platform != "cpu" else ():
            if count / found[1] > STUDY_SECONDS:
                yield platform, count, "Left out, as too long at the last rate", *[""] * 4
            else:
                found = on(platform, _study, size, count)
                yield platform, count, *found, found[1] / two_cores[1]

    header = f"Data sets of {size:,}", "Compiling, s", "Data sets a second", "Device GB", "Host GB"
    print_table(("On", *header, "Over 2 cores"), rows())


def studies_100(platform: str) -> None:
    _studies(100, platform)


def studies_1000(platform: str) -> None:
    _studies(1000, platform)


def _lone_fit(kind: str, size: int) -> tuple[float, float]:
    """Return the seconds that one fit of a fixed length takes to compile, and those it has left."""
    x, y = wavy_table(size)
    with compiling() as compiled:
        if kind == "values":
            seconds, _ = timed(quiet_fit, CLAW.sample(size, 0), **USUAL)
        elif kind == "rows with covariates":
            seconds, _ = timed(quiet_fit, y, covariates=x, **BRIEF)
        else:
            seconds, _ = timed(quiet_fit, np.c_[x[:, :4], y], fit=msm.fit_joint, **BRIEF)
    return sum(compiled), seconds - sum(compiled)


def lone_fits(platform: str) -> None:
    def rows() -> Iterator[tuple]:
        for kind, size in [("values", 5000), *LARGE]:
            size //= 50 if platform == "cpu" else 1
            device, cpu = (on(where, _lone_fit, kind, size) for where in (platform, "cpu"))
            yield f"{size:,} {kind}", *device, *cpu, cpu[1] / device[1]

    header = "Device: compiling, s", "Fitting, s", "CPU: compiling, s", "Fitting, s"
    print_table(("Case", *header, "Gain in fitting"), rows())


def _task(kind: str, size: int) -> Task:
    if kind == "rows, jointly":
        rng = np.random.default_rng(0)
        rows = rng.normal(size=(size, 5)) + 3 * rng.normal(size=(4, 5))[rng.integers(4, size=size)]
        data = reading.read(rows, "error", Options(), robust=True)
        return JointTask.of(0, data, msm.Prior.joint(), Options())
    x, y = (None, CLAW.sample(size, 0)) if kind == "values" else wavy_table(size)
    return (ColumnTask if x is None else RegressionTask).of_values(y, Options(covariates=x))


def _sweep(kind: str, size: int, shape: tuple[int, ...]) -> tuple[float, float, float]:
    """Return seconds to compile, milliseconds a sweep and megabytes, for a batch of chains."""
    task = _task(kind, size)
    moves = task.plan.sizing.moves
    with jax.enable_x64(task.plan.dtype == np.float64), compiling() as compiled:
        batch = jax.tree.map(lambda x: np.broadcast_to(x, shape[:-1] + x.shape), task.inputs())
        seeds = np.random.default_rng(0).integers(2**32, size=(*shape, 2), dtype=np.uint32)
        batch = jax.device_put(batch._replace(seed=seeds))
        state = chains._start(batch, hmc=bool(moves.marginal_hmc))

        def pace(count: int) -> float:
            plan = np.array([0, 1, count, 0], np.int32)
            return timed(chains._advance_of(state), batch, state, plan, moves=moves)[0] / count

        pace(1)
        # Some moves are made only once in 16 sweeps.
        seconds = pace(16 * int(np.clip(0.025 / pace(16), 1, 16)))
        return sum(compiled), 1e3 * seconds, chains.footprint(batch, moves) / 1e6


def _sweeps(cases: list[tuple[str, int, int]], platform: str) -> None:
    def rows() -> Iterator[tuple]:
        for kind, size, count in cases:
            if platform == "cpu":
                size, count = min(size, 2000), min(count, 2)
            found = on(platform, _sweep, kind, size, (count, 4) if count > 1 else (4,))
            alone = on("cpu", _sweep, kind, size, ())[:2] if count == 1 else ("", "")
            yield f"{size:,} {kind}", count, *found, *alone

    header = (
        "Compiling, s",
        "A sweep, ms",
        "MB",
        "One chain on the CPU: compiling, s",
        "A sweep, ms",
    )
    print_table(("Each data set", "Data sets", *header), rows())


def small_sweeps(platform: str) -> None:
    batches = [("values", 100, count) for count in (1, 256, 2048)]
    _sweeps([*batches, ("values", 1000, 256), ("rows with covariates", 1000, 1)], platform)


def large_sweeps(platform: str) -> None:
    _sweeps([(*case, 1) for case in LARGE], platform)


PARTS = fits, geweke, answers, studies_100, studies_1000, lone_fits, small_sweeps, large_sweeps


def _hardware() -> tuple[str, str]:
    return jax.default_backend(), jax.devices()[0].device_kind


def main() -> None:
    by_name = {part.__name__: part for part in PARTS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=by_name, help=f"of {', '.join(by_name)}")
    parser.add_argument("--out", type=Path, default=ROOT / "build" / "accelerator.md")
    arguments = parser.parse_args()
    parts = {name: by_name[name] for name in arguments.parts}
    # Several processes share the device, and this one keeps off it.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    platform, kind = isolated(_hardware)
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    with arguments.out.open("a", buffering=1) as file:
        screen = sys.stdout
        both = SimpleNamespace(
            write=lambda x: file.write(x) and screen.write(x), flush=screen.flush
        )
        with redirect_stdout(both):
            print(f"# {kind}, {CORES} cores, JAX {jax.__version__}\n")
            for name, part in parts.items():
                print(f"## {name}\n", flush=True)
                print(f"That took {timed(part, platform)[0]:.0f} s.\n", flush=True)


if __name__ == "__main__":
    main()
