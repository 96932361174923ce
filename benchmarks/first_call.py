"""Seconds from a new interpreter to a saved plot of the galaxies, step by step."""

import os
import subprocess
import sys
import tempfile

from benchmarks.harness import print_table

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


def session(cache: str) -> list[float]:
    settings = {
        "JAX_COMPILATION_CACHE_DIR": cache,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    environment = os.environ | settings | {"MPLBACKEND": "Agg"}
    output = subprocess.check_output([sys.executable, "-c", SESSION], env=environment)
    return [float(word) for word in output.split()]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        rows = [(name, *session(folder)) for name in ("First ever", "With JAX's cache on disk")]
    print_table(("Interpreter", "Import", "Fit", "Plot", "In all", "Next data set"), rows)
