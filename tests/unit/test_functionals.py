"""The functionals against their closed forms."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from msm_jax import functionals as fn

PHI = stats.norm.cdf


def with_zeros(share, rest):
    return SimpleNamespace(
        cdf=lambda x: (x >= 0) * (share + (1 - share) * rest.cdf(x)),
        quantile=lambda q: rest.ppf(np.maximum(q - share, 0) / (1 - share)),
    )


@given(st.floats(0.2, 1.2), st.floats(0.05, 0.99), st.floats(1e-3, 1e6))
def test_a_lognormal(s, p, unit):
    law, z = stats.lognorm(s, scale=unit), stats.norm.ppf(p)
    pairs = [
        (fn.gini(law), 2 * PHI(s / np.sqrt(2)) - 1),
        (fn.lorenz(law, p), PHI(z - s)),
        (fn.shortfall(law, p), law.mean() * PHI(s - z) / (1 - p)),
        (fn.restricted_mean(law, law.ppf(p)), law.mean() * PHI(z - s) + law.ppf(p) * (1 - p)),
        (np.exp(fn.entropy(law)), np.exp(law.entropy())),
    ]
    np.testing.assert_allclose(*zip(*pairs, strict=True), rtol=1e-3)
    assert fn.skewness(law) == pytest.approx(law.stats("s"), rel=0.01)


@given(st.floats(-3, 3))
def test_two_normals(gap):
    laws = stats.norm(gap), stats.norm()
    found = fn.superiority(*laws), fn.overlap(*laws)
    np.testing.assert_allclose(found, [PHI(gap / np.sqrt(2)), 2 * PHI(-abs(gap) / 2)], atol=1e-4)


def test_masses_count_as_ties():
    a, b = with_zeros(0.3, stats.expon()), with_zeros(0.6, stats.expon())
    pairs = [
        (fn.superiority(a, b), 0.7 * 0.6 + (0.3 * 0.6 + 0.7 * 0.4) / 2),
        (fn.overlap(a, b), 0.7),
        (fn.gini(a), 0.3 + 0.7 / 2),
        (fn.shortfall(b, 0.5), 0.8),
        (fn.entropy(a), stats.entropy([0.3, 0.7]) + 0.7),
        (fn.superiority(stats.bernoulli(0.2), stats.bernoulli(0.2)), 0.5),
    ]
    np.testing.assert_allclose(*zip(*pairs, strict=True), atol=2e-4)
    np.testing.assert_allclose(fn.lorenz(a, [0, 0.2, 1]), [0, 0, 1], atol=1e-9)
    np.testing.assert_allclose(fn.restricted_mean(a, [-1, 0, np.inf]), [-1, 0, 0.7], atol=1e-4)


def test_what_has_no_answer():
    for call, cause in [
        (lambda: fn.gini(stats.norm(-1)), "positive mean"),
        (lambda: fn.shortfall(stats.norm(), 95), "p must lie"),
        (lambda: fn.shortfall(stats.norm(), 1), "below 1"),
        (lambda: fn.gini(np.arange(5.0)), "needs a cdf"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            call()
