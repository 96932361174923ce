"""The interpolant against the sum of every kernel, on mixtures that no fit would give."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import msm_jax as msm
from msm_jax._model import kernels
from msm_jax._posterior.interpolant import Interpolant
from tests.support import Z, quick_fit


@given(st.integers(0, 10**6), st.floats(0, 3), st.floats(0, 12))
@settings(max_examples=12)
def test_the_interpolant_holds_its_relative_error(seed, spread_of_sds, spread_of_weights):
    rng = np.random.default_rng(seed)
    means, sds = rng.standard_t(2, 300), np.exp(rng.normal(-2, spread_of_sds, 300))
    weights = special.softmax(rng.normal(0, spread_of_weights, 300))
    kernel_table = kernels.normal_table.NormalTable(means, sds, np.sqrt(0.5) / sds, 0 * sds)
    pieces = Interpolant.of(
        np.log(weights * stats.norm.pdf(0, 0, sds)), kernel_table, sds, (-np.inf, np.inf)
    )
    z = np.append(means + sds * rng.normal(0, 6, 300), np.sinh(np.linspace(-9, 9, 300)))
    laws = stats.norm(means, sds)
    expected = [each(z[:, None]) @ weights for each in (laws.pdf, laws.cdf, laws.sf)]
    np.testing.assert_allclose([pieces.density(z), *pieces.tails(z)], expected, 1e-4, 1e-90)


def test_any_density_is_interpolated():
    law, z = stats.t(2, 0.3, 0.05), np.sinh(np.linspace(-4, 4, 200))
    pieces = Interpolant.through(law.pdf, np.sinh(np.linspace(-12, 12, 25)))
    np.testing.assert_allclose(
        [pieces.density(z), *pieces.tails(z)], [law.pdf(z), law.cdf(z), law.sf(z)], 2e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("case", ["default", "paper", "bounded"])
def test_many_points_agree_with_few(galaxy_fit, case):
    post = {
        "default": lambda: galaxy_fit,
        "paper": lambda: quick_fit(Z, msm.Prior.paper(depth=5)),
        "bounded": lambda: quick_fit(
            np.random.default_rng(0).exponential(size=1000), bounds=(0, None)
        ),
    }[case]()
    x = np.append(np.sinh(np.linspace(-8, 8, 700)), [-np.inf, 0, np.inf])
    for method in (post.logpdf, post.logsf, post.cdf):
        few = np.concatenate([method(part) for part in np.array_split(x, 4)])
        np.testing.assert_allclose(method(x), few, rtol=1e-4, atol=1e-4 * (method != post.cdf))
    assert post.cdf(post.quantile(1e-9)) == pytest.approx(1e-9, rel=1e-3, abs=0)
