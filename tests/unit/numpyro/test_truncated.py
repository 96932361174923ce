"""Truncated and centred laws agree with their definitions."""

import jax
import numpy as np
import numpyro
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import msm_jax as msm

NORMAL = msm.MultiscaleMixture([0.0], [0.5], [4.0])
LAW = msm.MultiscaleMixture(np.log([0.3, 0.7]), [-1.0, 1.0], [0.25, 1.0])


@given(st.floats(-6, 20), st.floats(0.1, 8), st.floats(0.05, 0.95))
def test_one_kernel_is_a_truncated_normal(low, width, share):
    high, x = low + width, low + share * width
    peer = stats.truncnorm((low - 0.5) / 2, (high - 0.5) / 2, 0.5, 2)
    law = NORMAL.truncated(low, high)
    np.testing.assert_allclose(
        [law.log_prob(x), law.cdf(x)], [peer.logpdf(x), peer.cdf(x)], atol=1e-3
    )
    assert law.log_prob(low - 0.1) == -np.inf


def test_draws_follow_the_cdf_in_each_row():
    law = LAW.truncated(np.array([-np.inf, 0.0, 9.0]), np.array([0.0, 1.0, np.inf]))
    levels = law.cdf(law.sample(jax.random.key(0), (2000,)))
    assert stats.kstest(np.asarray(levels).T, "uniform", axis=1).pvalue.min() > 0.003


def test_records_and_maps_of_a_truncated_law():
    law, ends = LAW.truncated(0.0), np.array([[1.0, 1.0], [1.0, np.inf], [-np.inf, 1.0], [-2, -1]])
    expected = [law.log_prob(1.0), law.log_survival(1.0), law.log_cdf(1.0), -np.inf]
    for recorded in (law.intervals(), LAW.intervals().truncated(0.0)):
        np.testing.assert_allclose(recorded.log_prob(ends), expected, atol=1e-5)
    found = law.affine(1.0, 2.0).cdf(3.0), law.truncated(-1, 2).cdf(1.0), law.cdf(law.icdf(0.3))
    np.testing.assert_allclose(found, [law.cdf(1.0), LAW.truncated(0, 2).cdf(1.0), 0.3], atol=1e-5)


def test_ends_in_the_wrong_order_are_named():
    with pytest.raises(ValueError, match=r"low has 2 .* position 1"):
        LAW.truncated(np.array([0.0, 2.0, np.nan]), 1.0)


def test_moments_of_a_centred_law():
    with numpyro.handlers.seed(rng_seed=0):
        law = msm.density("f", msm.Prior(depth=2), center="mean", unit_variance=True, num_groups=2)
    np.testing.assert_allclose([law.mean, law.variance], [[0, 0], [1, 1]], atol=1e-5)


@pytest.mark.parametrize(
    "options", [{"center": x} for x in ("median", 0, 1.0, True)] + [{"center": 0.5, "dim": 2}]
)
def test_bad_centres(options):
    with pytest.raises(ValueError, match="center"):
        msm.density("f", **options)
