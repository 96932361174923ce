import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import msm_jax as msm
from msm_jax._inference import chains, runner
from tests.support import Z, assert_same_means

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


def test_a_stream_depends_only_on_the_seed_and_the_index(posts, monkeypatch):
    used, run = set(), chains.run
    monkeypatch.setattr(
        chains, "run", lambda chain, *rest: used.add(chain.seed.device) or run(chain, *rest)
    )
    in_chunks = msm.fit_many(
        YS, PRIOR, max_memory=1, summary=lambda post: {"f": post.pdf(X)}, **OPTIONS
    )
    np.testing.assert_array_equal(in_chunks["f"], posts.pdf(X))
    np.testing.assert_array_equal(msm.fit_many(YS, PRIOR, **OPTIONS).pdf(X), posts.pdf(X))
    assert used == set(jax.devices()) and len(used) == 2
    monkeypatch.setattr(jax, "local_devices", lambda: jax.devices()[:1])
    others = msm.fit_many([YS[1], YS[1]], PRIOR, **OPTIONS).pdf(X)
    np.testing.assert_array_equal(others[1], posts.pdf(X)[1])
    assert np.all(others[0] != others[1])


def test_the_allocation_of_accelerators_has_the_same_target():
    options = OPTIONS | {"num_samples": 500}
    dense, chunked = (msm.fit_many(YS, PRIOR, allocation=a, **options) for a in ("direct", "auto"))
    assert_same_means(dense[1].pdf_draws([9.0, 10.5]), chunked[1].pdf_draws([9.0, 10.5]))


def test_a_batch_of_priors():
    options = OPTIONS | {"num_warmup": 1000, "thinning": 10}
    batch = msm.fit_many(YS[:1], PRIOR.replace(alpha=np.array([-0.45, 2.0, 30.0])), **options)
    assert np.all(np.diff(batch.mean_scale()) > 0) and batch[2].prior.alpha == 30
    listed = msm.fit_many(np.stack([YS[0]] * 3), [post.prior for post in batch], **options)
    np.testing.assert_array_equal(listed.mean_scale(), batch.mean_scale())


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
        ([Z[:5]] * 8000, {}, "Pass summary="),
    ],
)
def test_bad_input_is_refused_before_any_work(monkeypatch, ys, options, message):
    monkeypatch.setattr(runner, "run", lambda *_: pytest.fail("Work began."))
    with pytest.raises(ValueError, match=message):
        msm.fit_many(ys, **options)


HOST = """
import sys, jax, numpy as np
address, rank, output = sys.argv[1:]
jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
import msm_jax as msm
from msm_jax._inference import runner
from tests.test_fit_many import OPTIONS, PRIOR, X, YS
run, mine = runner.run, []
runner.run = lambda tasks, *rest: mine.extend(task.index for task in tasks) or run(tasks, *rest)
whole = msm.fit_many(YS, PRIOR, **OPTIONS).pdf(X)
kept = msm.fit_many(YS, PRIOR, summary=lambda post: post.pdf(X), **OPTIONS)
np.savez(output, whole=whole, mine=mine, kept=kept)
"""


@pytest.mark.slow
def test_two_processes_on_loopback(posts, tmp_path, request):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    outputs = [tmp_path / f"{rank}.npz" for rank in range(2)]
    commands = [
        [sys.executable, "-c", HOST, address, str(rank), path] for rank, path in enumerate(outputs)
    ]
    hosts = [subprocess.Popen(command, cwd=request.config.rootpath) for command in commands]
    try:
        assert [host.wait(300) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
    for path, share in zip(outputs, ({0, 2}, {1, 2}), strict=True):
        with np.load(path) as results:
            assert set(results["mine"]) == share
            np.testing.assert_array_equal(results["whole"], posts.pdf(X))
            np.testing.assert_array_equal(results["kept"], posts.pdf(X))
