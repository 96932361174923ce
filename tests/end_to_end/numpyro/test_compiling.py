"""A model is compiled once: for all its chains, and for other data in a later interpreter."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import sys
import jax, numpy as np, numpyro, numpyro.distributions as dist, msm_jax as msm

slope, events = float(sys.argv[1]), []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
x, noise = np.random.default_rng(int(slope)).normal(size=(2, 40))

def model(y):
    mean = numpyro.sample("slope", dist.Normal(0, 5)) * x
    numpyro.sample("y", msm.density("f", msm.Prior.paper(depth=2)).affine(mean), obs=y)

mcmc = numpyro.infer.MCMC(
    msm.MSMGibbs(model), num_warmup=50, num_samples=50, num_chains=3, progress_bar=False
)
mcmc.run(jax.random.key(0), slope * x + noise)
print(events.count("cache_misses"), events.count("cache_hits"))
print(round(float(mcmc.get_samples()["slope"].mean())))
"""


@pytest.mark.slow
def test_the_start_and_the_step_are_compiled_once(tmp_path):
    settings = {key: x for key, x in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
    settings |= {"MSM_JAX_CACHE": str(tmp_path), "PYTHONHASHSEED": "random"}

    def misses_hits_and_slope(slope):
        command = [sys.executable, "-W", "ignore", "-c", SCRIPT, str(slope)]
        return [int(word) for word in subprocess.check_output(command, env=settings).split()]

    assert misses_hits_and_slope(1) == [2, 2, 1]
    assert misses_hits_and_slope(4) == [0, 4, 4]
