"""The parts of NumPyro that we rely on and that it does not promise. Mend `_numpyro/private.py`."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC
from numpyro.infer.gibbs import CustomGibbs

import msm_jax as msm
from msm_jax._numpyro import private

CHANGED = f"NumPyro {numpyro.__version__} has changed what msm_jax/_numpyro/private.py reads"


def test_the_mask():
    keep = np.array([True, False])
    assert private.mask_of(dist.Normal().mask(keep)).tolist() == [True, False], CHANGED
    assert private.mask_of(dist.Normal().mask(False)) is False, CHANGED


def test_the_arguments_of_a_run():
    kernel = CustomGibbs(lambda rng_key, gibbs_sites, hmc_sites: gibbs_sites)
    mcmc = MCMC(kernel, num_warmup=0, num_samples=1, progress_bar=False)
    mcmc.run(jax.random.key(0), 1, init_params={"x": 0.0}, size=2)
    assert private.run_arguments(mcmc) == ((1,), {"size": 2}), CHANGED


def test_a_handler_sees_the_step_of_a_scan_and_can_replace_the_law():
    def visit(site):
        step = private.scan_step(site)
        site["fn"] = dist.Normal(-1.0 if step is None else step * 1.0)
        return jnp.zeros(())

    def model():
        numpyro.sample("outside", dist.Normal())
        scan(lambda *_: (None, numpyro.sample("inside", dist.Normal())), None, None, length=3)

    trace = handlers.trace(handlers.substitute(model, substitute_fn=visit)).get_trace()
    assert trace["outside"]["fn"].loc == -1, CHANGED
    assert trace["inside"]["fn"].loc.tolist() == [0, 1, 2], CHANGED


def test_scan_restores_a_stacked_law():
    law = msm.MultiscaleMixture(np.zeros(1), np.zeros(1), np.ones(1))

    def model():
        scan(lambda *_: (None, numpyro.sample("y", law, obs=0.0)), None, None, length=3)

    assert handlers.trace(model).get_trace()["y"]["fn"].batch_shape == (3,), CHANGED


def test_no_other_file_reads_what_is_private():
    pattern = re.compile(
        r"mcmc\._|\._mask\b|_scan_current|_control_flow|batch_util|_PYRO|import _[a-z]"
    )
    for path in Path(msm.__file__).parent.rglob("*.py"):
        lines = [line for line in path.read_text().splitlines() if "msm_jax" not in line]
        assert path.name == "private.py" or not pattern.search("\n".join(lines)), path
