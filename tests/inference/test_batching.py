"""`fit_many` takes the accelerator's path, with two CPU devices in the place of accelerators."""

import jax
import numpy as np
import pytest

import msm_jax as msm
from msm_jax._inference import batching
from msm_jax._numerics import programs
from msm_jax._numerics.programs import Program
from tests.support import as_an_accelerator, assert_same_means

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
Y, X = RNG.gamma(3, size=70_000), RNG.random(100)
PRIOR = msm.Prior.paper(depth=3, k=3.0, lam=2.0)
POINTS = [1.0, 2.5, 5.0]
CASES = {
    "plain": (Y[:100], {}, {}, 1e6),
    "rounded": (Y[:100].round(), {}, {}, 4e6),
    "grouped": (Y[:100], {"groups": X > 0.5}, {"group": True}, 1e6),
    "large": (Y, {"bins": 64}, {}, 3e7),
    "covariates": (Y[:100] + X, {"covariates": X}, {"covariates": [0.5]}, 2e6),
    "svi": (Y[:100], {"method": "svi"}, {}, 3e7),
}


@pytest.fixture
def accelerators(monkeypatch):
    """Calling this changes the path, and gives a list of what each batch then asks of its device."""

    def switch(devices):
        calls, call = [], Program.__call__

        def watched(program, *args, **static):
            if program.__module__.startswith("msm_jax._inference"):
                seed = args[0].seed
                calls.append((seed.shape[:-1], seed.device, program.outline(*args, **static)[1]))
            return call(program, *args, **static)

        monkeypatch.setenv("MSM_JAX_CACHE", "0")
        monkeypatch.setattr(batching, "is_cpu", lambda _: False)
        monkeypatch.setattr(jax, "local_devices", lambda: devices)
        monkeypatch.setattr(programs.Program, "__call__", watched)
        as_an_accelerator(monkeypatch)
        jax.clear_caches()
        return calls

    yield switch
    jax.clear_caches()


@pytest.mark.parametrize("case", CASES)
def test_a_batch_has_the_same_posterior_and_keeps_within_its_memory(case, accelerators):
    y, options, place, max_memory = CASES[case]
    options = options | {"num_chains": 2, "num_samples": 200, "progress_bar": False}
    options |= {} if case == "svi" else {"num_warmup": 200, "thinning": 1 if case == "large" else 3}

    def draws():
        posts = msm.fit_many([y] * 4, PRIOR, max_memory=max_memory, **options)
        return np.concatenate(posts.pdf_draws(POINTS, **place))

    expected, calls = draws(), accelerators(jax.devices()[:1])
    found = draws()
    shapes, _, sizes = zip(*calls, strict=True)
    print(case, set(shapes), max(sizes))
    assert set(shapes) <= {(2, 2), (3, 2)} and max(sizes) <= max_memory
    if case == "svi":
        # Runs of the optimiser are the independent units.
        found, expected = (x.mean(1)[None] for x in (found, expected))
    assert_same_means(found, expected, 4.5)


def test_devices_share_the_work_and_give_the_results_of_one(accelerators):
    options = {"num_chains": 1, "num_warmup": 20, "num_samples": 20, "progress_bar": False}
    ys, calls = Y[:400].reshape(4, 100), accelerators(jax.devices())
    shared = msm.fit_many(ys, PRIOR, **options).pdf_draws(POINTS)
    assert {device for _, device, _ in calls} == set(jax.devices())
    calls.clear()
    with jax.default_device(jax.devices()[1]):
        alone = msm.fit_many(ys[:2], PRIOR, **options).pdf_draws(POINTS)
    assert {device for _, device, _ in calls} == {jax.devices()[1]}
    np.testing.assert_array_equal(shared[:2], alone)
