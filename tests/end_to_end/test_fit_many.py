import contextlib
import threading
import weakref

import jax
import numpy as np
import pandas as pd
import pytest

import msm_jax as msm
from msm_jax._inference import batching, chains, runner
from msm_jax._inference.tasks import ColumnTask
from msm_jax._numerics import devices
from msm_jax._posterior import diagnostics
from msm_jax._studies import hosts
from tests.support import UNMIXED, Z, assert_same_means, collection_of

pytestmark = UNMIXED

PRIOR = msm.Prior.paper(depth=3, k=3.0, lam=2.0)
OPTIONS = {"num_chains": 6, "num_warmup": 50, "num_samples": 40, "progress_bar": False}
YS = [Z[:30], 10 + Z[30:100], 5 * Z[100:]]
X = np.array([0.0, 10.0])


@pytest.fixture(scope="module")
def posts():
    return msm.fit_many(YS, PRIOR, **OPTIONS)


def test_every_result_leads_with_the_data_sets(posts):
    assert len(posts) == 3 and posts.pdf(X).shape == posts.band(X)[0].shape == (3, 2)
    assert posts.pdf_draws(X).shape == (3, 6, 40, 2) and posts.diagnostics().r_hat.shape == (3, 21)
    assert posts.lpml().shape == (3,) and posts.sample(0, 5).shape == (3, 5)
    np.testing.assert_array_equal(posts.cdf(X)[1], posts[1].cdf(X))
    np.testing.assert_allclose(posts.quantile(0.5), [0, 10, 0], atol=1)


def test_data_sets_can_be_selected_as_from_an_array(posts):
    assert posts[-1] is posts[np.int64(2)] is list(posts)[2]
    for chosen in (slice(None, None, 2), [0, 2], np.array([True, False, True])):
        assert list(posts[chosen]) == [posts[0], posts[2]]
    with pytest.raises(IndexError):
        posts[3]
    with pytest.raises(ValueError, match="holds no data sets"):
        posts[np.zeros(3, bool)].pdf(X)


def test_all_the_fits_are_saved_in_one_file(posts, tmp_path):
    posts.save(tmp_path / "study.npz")
    back = msm.load(tmp_path / "study.npz")
    assert isinstance(back, msm.Posteriors)
    np.testing.assert_array_equal(back.pdf_draws(X), posts.pdf_draws(X))
    np.testing.assert_array_equal(back.lpml(), posts.lpml())


def test_a_stream_depends_only_on_the_seed_and_the_index(posts):
    in_chunks = msm.fit_many(
        YS, PRIOR, max_memory=1, summary=lambda post: {"f": post.pdf(X)}, **OPTIONS
    )
    np.testing.assert_array_equal(in_chunks["f"], posts.pdf(X))
    others = msm.fit_many([YS[1], YS[1]], PRIOR, **OPTIONS).pdf(X)
    np.testing.assert_array_equal(others[1], posts.pdf(X)[1])
    assert np.all(others[0] != others[1])


def test_a_batch_is_made_of_any_data_sets_that_are_ready():
    options = OPTIONS | {"num_chains": 1}
    together, apart = (msm.fit_many(YS * 4, PRIOR, max_memory=m, **options) for m in (1e9, 1))
    np.testing.assert_array_equal(together.pdf_draws(X), apart.pdf_draws(X))


@pytest.mark.slow
def test_a_data_set_does_not_depend_on_its_neighbours(caplog):
    large, prior = np.random.default_rng(0).normal(size=300), PRIOR.replace(depth=None)
    with caplog.at_level("INFO", "msm_jax"):
        alike, unlike = (msm.fit_many([YS[0], y], prior, **OPTIONS) for y in (YS[1], large))
    np.testing.assert_array_equal(alike[0].pdf_draws(X), unlike[0].pdf_draws(X))
    assert [post.prior.depth for post in unlike] == [4, 5]
    weights = unlike.scale_weights()
    assert weights[0, -1] == 0 < weights[1, -1] and weights.sum(1) == pytest.approx(1, abs=1e-4)
    assert "depth 5" in caplog.messages[-1] and "1,024 values" in caplog.messages[-1]


def test_no_data_set_waits_for_a_slower_one(monkeypatch):
    """The first is held back until the last has been diagnosed."""
    released, record = threading.Event(), ColumnTask.record

    def held(task, *rest):
        if task.number == 0:
            assert released.wait(120)
        elif task.number == 11:
            released.set()
        return record(task, *rest)

    monkeypatch.setattr(batching, "num_cores", lambda: 2)
    monkeypatch.setattr(ColumnTask, "record", held)
    assert len(msm.fit_many(YS * 4, PRIOR, **OPTIONS)) == 12


@pytest.mark.slow
@pytest.mark.newest
def test_cpu_devices_share_one_program_and_the_default_device_is_followed(posts, monkeypatch):
    used, run, (first, second) = set(), chains.run, jax.devices()

    def watched(chain, *rest):
        used.update([chain.seed.device, devices.default_device()])
        return run(chain, *rest)

    monkeypatch.setattr(chains, "run", watched)
    msm.fit_many(YS, PRIOR, **OPTIONS)
    assert used == {first}
    used.clear()
    with jax.default_device(second):
        np.testing.assert_array_equal(msm.fit_many(YS, PRIOR, **OPTIONS).pdf(X), posts.pdf(X))
    assert used == {second}


def test_a_study_with_a_summary_keeps_no_data_set_that_it_has_ended():
    seen = []

    def count_alive(post):
        seen.append(weakref.ref(post._fit.data))
        return sum(data() is not None for data in seen)

    assert msm.fit_many(YS * 5, PRIOR, summary=count_alive, max_memory=1, **OPTIONS).max() <= 3


@pytest.mark.slow
def test_the_allocation_of_accelerators_has_the_same_target():
    options = OPTIONS | {"num_samples": 500}
    dense, chunked = (msm.fit_many(YS, PRIOR, allocation=a, **options) for a in ("direct", "auto"))
    assert_same_means(dense[1].pdf_draws([9.0, 10.5]), chunked[1].pdf_draws([9.0, 10.5]))


def test_a_batch_of_priors():
    options = OPTIONS | {"num_warmup": 1000, "thinning": 10}
    batch = msm.fit_many(YS[0], PRIOR.replace(alpha=np.array([-0.45, 2.0, 30.0])), **options)
    assert np.all(np.diff(batch.mean_scale()) > 0) and batch[2].prior.alpha == 30
    listed = msm.fit_many(np.stack([YS[0]] * 3), [post.prior for post in batch], **options)
    np.testing.assert_array_equal(listed.mean_scale(), batch.mean_scale())


def test_one_column_of_groups_or_weights_serves_all_data_sets():
    ys, groups, weights = Z[:8].reshape(2, 4), ["a", "a", "b", "b"], np.array([1, 2, 0, 3])
    shared = collection_of(ys, groups=groups, weights=weights)
    each = collection_of(ys, groups=[groups] * 2, weights=np.tile(weights, (2, 1)))
    for data in (*shared, *each):
        assert data.labels == ("a", "b") and data.group.tolist() == [0, 0, 1, 1]
        assert data.count.tolist() == [1, 2, 0, 3]


@pytest.mark.parametrize(
    ("ys", "remedy"),
    [
        (pd.DataFrame({"a": Z}), "list of its columns"),
        (pd.Series(Z).groupby(Z > 0), "for _, values in ys"),
        ({"a": Z}, r"list\(ys.values"),
        (msm.Intervals(Z, Z), "use msm.fit"),
    ],
)
def test_other_containers_are_refused_with_a_remedy(ys, remedy):
    with pytest.raises(TypeError, match=remedy):
        msm.fit_many(ys)


def test_a_faulty_summary_stops_the_study_at_once():
    lengths = iter([2, 3, 2])
    with pytest.raises(ValueError, match=r"gave \(3,\) for data set 1 after \(2,\)"):
        msm.fit_many(YS, PRIOR, summary=lambda _: np.zeros(next(lengths)), **OPTIONS)
    assert list(lengths) == [2]
    with pytest.raises(ValueError, match="on data set 0"):
        msm.fit_many(YS, PRIOR, summary=lambda post: post.quantile(2), **OPTIONS)


def test_a_run_of_fixed_length_warns_too():
    with pytest.warns(msm.ConvergenceWarning, match="data set") as caught:
        posts = msm.fit_many(YS, PRIOR, **OPTIONS)
    assert len(caught) == 1 and posts.diagnostics().r_hat.max() > 1.05


@pytest.mark.slow
def test_one_warning_names_the_data_sets_whose_chains_disagree(monkeypatch):
    def diagnose(fit, _):
        r_hat = np.array([1.2 if msm.Posterior(fit).quantile(0.5) > 5 else 1.0])
        return msm.Diagnostics(("f",), r_hat, r_hat, *np.full((2, 1), 1000.0))

    monkeypatch.setattr(diagnostics, "diagnose", diagnose)
    with pytest.warns(msm.ConvergenceWarning, match=r"on 1 data set\(s\): 1\.") as caught:
        posts = msm.fit_many(YS, PRIOR, progress_bar=False)
    assert len(caught) == 1
    assert [post._fit.origin.thinning for post in posts] == [1, 48, 1]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"ys": [Z[:30], 10 + Z[30:100], 5 * Z[100:] + 1]}, "data sets"),
        ({"ys": [*YS[:2], msm.Intervals(YS[2], YS[2] + 1)]}, "data sets"),
        ({"weights": [np.full(len(y), 2) for y in YS]}, "data sets"),
        ({"groups": [np.arange(len(y)) % 2 for y in YS]}, "data sets"),
        ({"bounds": (-100, None)}, "data sets"),
        ({"resolution": 0.1}, "data sets"),
        ({"prior": PRIOR.replace(alpha=1.0)}, "priors"),
        ({"seed": 1}, "seeds"),
        ({"thinning": 2}, "options"),
        ({"summary": msm.Posterior.lpml}, "options"),
    ],
)
def test_hosts_with_different_calls_are_refused(monkeypatch, changes, cause):
    """The first call plays the other host, and stops once it has sent its checksums."""
    sent = []

    def from_all(own):
        sent.append(own)
        if len(sent) == 1:
            raise InterruptedError
        return np.stack(sent)

    monkeypatch.setattr(jax, "process_count", lambda: 2)
    monkeypatch.setattr(hosts, "_from_all", from_all)
    monkeypatch.setattr(hosts.multihost_utils, "live_devices", contextlib.nullcontext)
    arguments = {"ys": YS, "prior": PRIOR} | OPTIONS
    with pytest.raises(InterruptedError):
        msm.fit_many(**arguments)
    with pytest.raises(ValueError, match=f"with different {cause}"):
        msm.fit_many(**arguments | changes)


@pytest.mark.parametrize(
    ("ys", "options", "message"),
    [
        ([Z, Z, [1.0, np.nan]], {}, "Data set 2: y has 1 missing"),
        (Z, {}, "use msm.fit"),
        ([], {}, "at least one"),
        (YS, {"prior": [PRIOR] * 2}, "2 priors for 3 data sets"),
        (YS[:2], {"prior": [PRIOR, msm.Prior()]}, "differ only in their numbers"),
        (YS, {"weights": [np.ones(30)]}, "weights has 1 entries for 3"),
        ([Z[:2]] * 2, {"groups": [["a", "b"], ["a", "c"]]}, "Data set 1: its group labels differ"),
        ([Z[:5]] * 80, {"num_samples": 100_000}, "Pass summary="),
    ],
)
def test_bad_input_is_refused_before_any_work(monkeypatch, ys, options, message):
    monkeypatch.setattr(runner, "run", lambda *_: pytest.fail("Work began."))
    with pytest.raises(ValueError, match=message):
        msm.fit_many(ys, **options)
