import gc
import os
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings

import msm_jax as msm

jax.config.update("jax_num_cpu_devices", 2)
# Tracing makes millions of small objects, and records pytest's deep stack at every operation.
gc.set_threshold(100_000)
jax.config.update("jax_traceback_in_locations_limit", 0)
matplotlib.use("Agg")
os.environ["MPLBACKEND"] = "Agg"
# The tests share their compiled programs, and never touch the user's own.
os.environ["MSM_JAX_CACHE"] = str(Path(__file__).parents[1] / "build" / "programs")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

_LINES = Path(__file__).with_name("exhaustive.txt").read_text().splitlines()
EXHAUSTIVE = tuple(f"tests/{line}" for line in _LINES if not line.startswith("#"))


def pytest_itemcollected(item):
    if item.nodeid.startswith(EXHAUSTIVE) and item.get_closest_marker("slow"):
        item.add_marker("exhaustive")
    for kind in {"unit", "invariance", "end_to_end"}.intersection(item.nodeid.split("/")):
        item.add_marker(kind)


def pytest_runtest_setup():
    """JAX keeps what the tests compile, and Linux allows a process 65,530 memory mappings."""
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture(scope="module")
def unoptimised():
    """For a module whose programs take far longer to compile than to run."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(scope="session")
def galaxy_fit():
    return msm.fit(msm.datasets.galaxy(), progress_bar=False)


@pytest.fixture
def figures():
    import matplotlib.pyplot as plt

    yield
    plt.close("all")
