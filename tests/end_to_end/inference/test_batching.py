"""`fit_many` takes the accelerator's path, with two CPU devices in the place of accelerators."""

import jax
import numpy as np
import pytest

import msm_jax as msm
from msm_jax._inference import batching, runner
from msm_jax._numerics import devices, programs
from msm_jax._numerics.programs import Program
from msm_jax._studies import results
from tests.support import UNMIXED, as_an_accelerator, assert_mean, assert_same_means

pytestmark = [pytest.mark.slow, UNMIXED]

RNG = np.random.default_rng(0)
Y, X = RNG.gamma(3, size=70_000), RNG.random(100)
PRIOR = msm.Prior.paper(depth=2, k=3.0, lam=2.0)
POINTS = [1.0, 2.5, 5.0]
MAX_MEMORY = 1e7
CASES = {
    "plain": (Y[:100], {"num_samples": 600}, {}),
    "rounded": (Y[:100].round(), {"resolution": 1.0, "num_samples": 600}, {}),
    "grouped": (Y[:100], {"groups": X > 0.5, "num_samples": 600}, {"group": True}),
    "large": (Y, {"bins": 16, "num_warmup": 100}, {}),
    "covariates": (Y[:100] + X, {"covariates": X, "num_warmup": 100}, {"covariates": [0.5]}),
    "svi": (Y[:100], {"method": "svi"}, {}),
}


@pytest.fixture
def accelerators(monkeypatch):
    """Calling this changes the path, and lists what each batch then asks of its device."""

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
    y, options, place = CASES[case]
    options = {"num_chains": 2, "num_samples": 100, "progress_bar": False} | options

    def draws():
        posts = msm.fit_many([y] * 2, PRIOR, max_memory=MAX_MEMORY, **options)
        return np.concatenate(posts.pdf_draws(POINTS, **place))

    expected, calls = draws(), accelerators(jax.devices()[:1])
    found = draws()
    shapes, _, sizes = zip(*calls, strict=True)
    assert set(shapes) == {(2, 2)} and max(sizes) <= MAX_MEMORY
    if case == "svi":
        # Runs of the optimiser are the independent units.
        assert_mean(found.mean(1) - expected.mean(1), 0)
    else:
        assert_same_means(found, expected)


def test_a_batch_is_narrowed_until_its_program_fits(accelerators):
    calls = accelerators(jax.devices()[:1])
    options = {"num_warmup": 0, "num_samples": 1, "progress_bar": False, "resolution": 1.0}
    msm.fit_many([Y[:2000].round()] * 20, PRIOR, max_memory=3 * MAX_MEMORY, **options)
    shapes, _, sizes = zip(*calls, strict=True)
    assert MAX_MEMORY < max(sizes) <= 3 * MAX_MEMORY and max(shapes) < (20, 4)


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


def test_a_study_passes_few_stages_and_keeps_its_small_calls_off_the_device(
    accelerators, monkeypatch
):
    device, host = jax.devices()
    accelerators([device])
    for module in runner, results:
        monkeypatch.setattr(module, "on_the_cpu", lambda: jax.default_device(host))
    places, call = set(), Program.__call__

    def watched(program, *args, **static):
        if program.__module__.startswith("msm_jax._posterior"):
            places.add(devices.default_device())
        return call(program, *args, **static)

    def summary(post):
        return post.pdf(POINTS), post._fit.origin.thinning

    monkeypatch.setattr(Program, "__call__", watched)
    options = {"num_chains": 2, "num_warmup": 20, "num_samples": 100, "progress_bar": False}
    _, thinnings = msm.fit_many(
        Y[:800].reshape(8, 100), PRIOR, summary=summary, min_ess=100, **options
    )
    assert places == {host}
    assert thinnings.max() > 1 and set(thinnings) <= {1, 4, 16, 64, 192}
