"""A fit whose chains are given up is a pool of short runs, and says so."""

import numpy as np
import pytest

import msm_jax as msm
from msm_jax._inference import stopping
from tests.support import Z, assert_same_means, quick_fit

pytestmark = pytest.mark.slow

Y, GROUPS = Z[:120] + np.arange(120) % 2, np.arange(120) % 2


@pytest.fixture
def hopeless(monkeypatch):
    monkeypatch.setattr(stopping, "extension", lambda *_: None)
    monkeypatch.setattr(stopping, "_is_poor", lambda _: True)


def test_a_pool_has_the_posterior_where_runs_forget_their_starts(hopeless, caplog, tmp_path):
    post = msm.fit(Y, groups=GROUPS, progress_bar=False)
    assert "not the exact posterior" in caplog.text
    exact = quick_fit(Y, groups=GROUPS, num_chains=4, num_samples=1000, thinning=8)
    draws = [fit.pdf_draws([-1.0, 0.0, 1.0, 2.0], group=1) for fit in (post, exact)]
    assert_same_means(*draws)
    assert_same_means(*((x - draws[1].mean((0, 1))) ** 2 for x in draws))
    assert len(np.unique(draws[0].reshape(4000, -1), axis=0)) == 4000
    post.save(tmp_path / "pool.npz")
    assert "pooled from" in repr(msm.load(tmp_path / "pool.npz")) and "pool" not in repr(exact)


def test_a_study_names_its_pools(hopeless, caplog):
    posts = msm.fit_many([Y, -Y], groups=GROUPS, progress_bar=False)
    assert "data set(s) 0, 1" in caplog.text and "pooled from" in repr(posts[1])
    assert posts[0].mean(group=1) == pytest.approx(-posts[1].mean(group=1), abs=0.05)
