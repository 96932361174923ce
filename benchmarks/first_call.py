"""Seconds from a new interpreter to a saved plot of the galaxies, step by step."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import ROOT, package_at, print_table

SESSION = """
import io, time
marks = [time.perf_counter()]
import msm_jax as msm
marks.append(time.perf_counter())
post = msm.fit(msm.datasets.galaxy(), progress_bar=False)
marks.append(time.perf_counter())
post.plot().figure.savefig(io.BytesIO())
marks.append(time.perf_counter())
msm.fit(msm.datasets.galaxy()[5:], progress_bar=False)
steps = [after - before for before, after in zip(marks, marks[1:])]
print(*steps, sum(steps), time.perf_counter() - marks[-1])
"""


def session(cache: str, folder: Path = ROOT) -> list[float]:
    settings = {
        "JAX_COMPILATION_CACHE_DIR": cache,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    environment = os.environ | settings | {"MPLBACKEND": "Agg"}
    output = subprocess.check_output([sys.executable, "-c", SESSION], env=environment, cwd=folder)
    return [float(word) for word in output.split()]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default="7e6b2b0", help="a git revision")
    revision = parser.parse_args().against
    with tempfile.TemporaryDirectory() as cache, package_at(revision) as earlier:
        rows = [(name, *session(cache)) for name in ("First ever", "With JAX's cache on disk")]
        rows.append((f"{revision}, first ever", *session(f"{cache}/earlier", earlier)))
    print_table(("Interpreter", "Import", "Fit", "Plot", "In all", "Next data set"), rows)
