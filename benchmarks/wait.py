"""The wait from `import msm_jax` to a plot, and BNPmix's time to an answer as good.

An answer is good when ArviZ gives f at 20 data quantiles an R-hat of at most 1.03 and an ESS of at
least 200. Both programs run four chains on two cores, with no setting for JAX or BLAS.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import msm_jax as msm
from benchmarks import peers
from benchmarks.harness import ROOT, at_quantiles, ess_and_r_hat, print_table

R_HAT, ESS = 1.03, 200

_INTERPRETER = """
import json, sys, time
import numpy as np
y, x = np.load("y.npy"), np.load("x.npy")
began = time.perf_counter()
import msm_jax as msm
msm.fit(y, progress_bar=False).plot()
wait, began = time.perf_counter() - began, time.perf_counter()
if sys.argv[1] == "again":
    np.save("draws.npy", msm.fit(y, progress_bar=False).pdf_draws(x))
print(json.dumps([wait, time.perf_counter() - began]))
"""


class Run(NamedTuple):
    seconds: float
    r_hat: float
    ess: float

    @classmethod
    def of(cls, seconds: float, draws: np.ndarray) -> "Run":
        ess, r_hat = ess_and_r_hat(draws)
        return cls(seconds, r_hat.max(), ess.min())

    @property
    def good(self) -> bool:
        return self.r_hat <= R_HAT and self.ess >= ESS

    @property
    def rate(self) -> float:
        return self.ess / self.seconds

    def cells(self) -> tuple[Any, ...]:
        return self.seconds, f"{self.r_hat:.3f}", round(self.ess)


def sample(size: int) -> np.ndarray:
    """Return the galaxies at their own size, and otherwise a sample of Gamma(3)."""
    galaxies = msm.datasets.galaxy()
    return galaxies if size == len(galaxies) else np.random.default_rng(size).gamma(3, size=size)


def ours(y: np.ndarray) -> tuple[float, float, Run]:
    """Return the waits in a first and in a later interpreter, and a fit once all is loaded."""
    with tempfile.TemporaryDirectory() as name:
        np.save(Path(name, "y.npy"), y)
        np.save(Path(name, "x.npy"), at_quantiles(y))
        settings = {"MSM_JAX_CACHE": name, "MPLBACKEND": "Agg", "PYTHONPATH": str(ROOT)}

        def visit(word: str) -> list[float]:
            command = [sys.executable, "-c", _INTERPRETER, word]
            return json.loads(subprocess.check_output(command, cwd=name, env=os.environ | settings))

        (first, _), (later, again) = visit("once"), visit("again")
        return first, later, Run.of(again, np.load(Path(name, "draws.npy")))


def bnpmix(y: np.ndarray, sampler: str, limit: float) -> Run:
    """Return its first good run as the length doubles, or its last within `limit` seconds.

    The runs that fell short, and starting R, are not counted against it.
    """

    def two_chains(seed: int) -> tuple[float, np.ndarray]:
        return peers.bnpmix_draws([y] * 2, at_quantiles(y), sampler, draws // 4, draws, seed)

    draws = 250
    while True:
        with ThreadPoolExecutor(2) as pool:
            times, chains = zip(*pool.map(two_chains, range(2)), strict=True)
        run = Run.of(max(times), np.concatenate(chains))
        if run.good or 2 * run.seconds > limit:
            return run
        draws *= 2


def plot(waits: list[tuple[Any, ...]], races: dict[str, list[Run]], path: Path) -> None:
    """Draw the seconds against n, with a cross on a run of BNPmix that is not yet good."""
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    sizes, *seconds = list(zip(*waits, strict=True))[:4]
    labels = "first ever, to a plot", "later interpreter, to a plot", "next fit"
    for times, label, style in zip(seconds, labels, (":", "--", "-"), strict=True):
        ax.loglog(sizes, times, "o" + style, color="C0", label=f"msm_jax, {label}")
    short = []
    for number, (sampler, runs) in enumerate(races.items(), 1):
        ax.plot(sizes, [run.seconds for run in runs], f"s-C{number}", label=f"BNPmix, {sampler}")
        short += [(n, run.seconds) for n, run in zip(sizes, runs, strict=True) if not run.good]
    if short:
        ax.plot(*np.transpose(short), "kx", markersize=12, label="stopped before it converged")
    ax.set_xticks(sizes, [f"{size:,}" for size in sizes])
    ax.yaxis.set_major_formatter("{x:g}")
    ax.set(xlabel="values", ylabel="seconds on two cores")
    ax.legend(frameon=False)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=(82, 500, 3000, 50_000))
    parser.add_argument("--samplers", nargs="*", default=["ICS", "SLI"] * peers.has("BNPmix"))
    parser.add_argument("--limit", type=float, default=30, help="seconds for a run of BNPmix")
    parser.add_argument("--plot", type=Path, help="where to save a picture")
    arguments, waits, rows = parser.parse_args(), [], []
    races: dict[str, list[Run]] = {sampler: [] for sampler in arguments.samplers}
    for size in arguments.sizes:
        first, later, own = ours(y := sample(size))
        waits.append((size, first, later, *own.cells()))
        for sampler, runs in races.items():
            runs.append(run := bnpmix(y, sampler, arguments.limit))
            rows.append((size, sampler, *run.cells(), str(run.good), own.rate / run.rate))
    print_table(
        ("n", "First ever, s", "Later interpreter, s", "Next fit, s", "R-hat", "ESS"), waits
    )
    print_table(("n", "BNPmix", "Seconds", "R-hat", "ESS", "Good", "Our ESS/s over it"), rows)
    if arguments.plot:
        plot(waits, races, arguments.plot)


if __name__ == "__main__":
    main()
