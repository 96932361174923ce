"""The library leaves JAX as the user set it up, and follows what the user sets."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from tests.support import Z, quick_fit

IMPORTING = """
import os, jax
before = dict(jax.config.values), dict(os.environ)
import msm_jax as msm
assert (dict(jax.config.values), dict(os.environ)) == before
jax.config.update("jax_num_cpu_devices", 1)  # This raises once a backend has started.
"""

CALLING = """
import numpy as np, numpyro

def refuse(*args, **kwargs):
    raise AssertionError("A setting or a cache of JAX was touched.")

traces, y, prior = [], np.random.default_rng(0).normal(size=30), msm.Prior.paper(depth=2)
own = jax.jit(lambda x: traces.append(x))
own(1.0)
before, jax.config.update, jax.clear_caches = dict(jax.config.values), refuse, refuse

def model():
    numpyro.sample("y", msm.density("f", prior), obs=y)

def run():
    mcmc = numpyro.infer.MCMC(msm.MSMGibbs(model), num_warmup=2, num_samples=2, progress_bar=False)
    mcmc.run(jax.random.key(0))

msm.fit(y, prior, num_samples=2, progress_bar=False).pdf(0.0)
run()
own(2.0)
assert dict(jax.config.values) == before and len(traces) == 1
"""

REPEATING = """
import gc
run()
gc.collect()
names = [x.hlo_modules()[0].name for x in jax.devices()[0].client.live_executables()]
assert names.count("jit__fori_collect_loop") == 1, names
"""


def run_python(script):
    settings = {key: x for key, x in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
    subprocess.run([sys.executable, "-c", script], check=True, env=settings)


def test_importing_changes_no_setting():
    run_python(IMPORTING)


@pytest.mark.slow
@pytest.mark.newest
def test_calls_change_no_setting_clear_no_cache_and_leave_only_the_last_loop():
    run_python(IMPORTING + CALLING + REPEATING)


@pytest.mark.parametrize("name", ["disable_jit", "set_mesh"])
def test_a_fit_is_the_same_in_a_context_of_jax(name):
    def summaries():
        post = quick_fit(Z)
        return np.append(post.pdf(Z[:3]), post.quantile([0.1, 0.9]))

    expected = summaries()
    with jax.disable_jit() if name == "disable_jit" else jax.set_mesh(jax.make_mesh((2,), ("x",))):
        np.testing.assert_allclose(summaries(), expected, rtol=1e-5)
