"""What a run of a model does not do twice, and what the compiler must not get wrong."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC

import msm_jax as msm
from msm_jax._numpyro.initialisation.first_state import StartProgram
from msm_jax._numpyro.tracing.model import Model
from msm_jax._numpyro.validation import model_form

PRIOR = msm.Prior.paper(depth=2)
RNG = np.random.default_rng(0)


def regression(x, y):
    mean = numpyro.sample("slope", dist.Normal(0, 5)) * x
    numpyro.sample("y", msm.density("f", PRIOR).affine(mean), obs=y)


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_new_data_reuse_the_programs_and_a_resumed_run_has_no_start(monkeypatch):
    traced = []

    def count(kind, name):
        real = getattr(kind, name)
        monkeypatch.setattr(kind, name, lambda *x, **y: traced.append(name) or real(*x, **y))

    def slope_found(slope):
        traced.clear()
        x, noise = RNG.normal(size=(2, 40))
        mcmc.run(jax.random.key(0), x, slope * x + noise)
        return round(float(mcmc.get_samples()["slope"].mean()))

    for kind, name in ((msm.MSMGibbs, "init"), (msm.MSMGibbs, "_step"), (StartProgram, "_start")):
        count(kind, name)
    mcmc = MCMC(msm.MSMGibbs(regression), num_warmup=50, num_samples=50, jit_model_args=True)
    assert slope_found(1) == 1 and traced == ["init", "_start", "_step"]
    # Only the first step shows the kernel that the model can be traced in its arguments.
    assert slope_found(4) == 4 and traced == ["init", "_start"]
    assert slope_found(-3) == -3 and traced == ["init"]
    mcmc.post_warmup_state = mcmc.last_state
    assert slope_found(-3) == -3 and not traced


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_a_run_that_is_resumed_on_missing_values_is_refused():
    def model(y):
        numpyro.sample("y", msm.density("f", PRIOR), obs=y)

    mcmc, y = MCMC(msm.MSMGibbs(model), num_warmup=1, num_samples=1), RNG.normal(size=9)
    mcmc.warmup(jax.random.key(0), y)
    with pytest.raises(ValueError, match="missing"):
        mcmc.run(jax.random.key(1), np.append(y, np.nan))


def test_a_sum_over_a_large_product_of_the_model_is_right():
    """JAX 0.10.2 gets it wrong if the two are fused."""
    x, weights = RNG.normal(size=(40_000, 3)).astype("f"), RNG.normal(size=(3, 3)).astype("f")

    def model():
        mean = x @ numpyro.sample("w", dist.Normal(np.zeros((3, 3))))
        numpyro.sample("y", msm.density("f", PRIOR).affine(mean), obs=np.zeros(mean.shape))

    @jax.jit
    def lengths(position):
        layout, own = (
            model_form.layout_of(model)[0],
            model_form.placeholders(model, jax.random.key(0)),
        )
        at = Model.of(model, layout, own).read(position)
        return (at.realisations["f"].loc.reshape(-1, 3) ** 2).sum(1)

    np.testing.assert_allclose(lengths({"w": weights}), ((x @ weights) ** 2).sum(1), atol=1e-3)
