"""The monotone map, and its choice."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import msm_jax as msm
from benchmarks.densities import marron_wand_sample
from msm_jax._data.transform import Transform
from tests.support import read

CURVES = [
    Transform(),
    Transform("log", -0.5),
    Transform("log", 12.0, -1.0),
    Transform("asinh", 3.0, 0.2),
]
EDGES = [(-np.inf, np.inf), (0.0, np.inf), (-np.inf, 11.0), (0.0, 11.0)]
MAPS = st.builds(
    lambda curve, reach, edges: replace(curve, ends=(1.0, 9.0), reach=reach, edges=edges),
    st.sampled_from(CURVES),
    st.floats(0.5, 50),
    st.sampled_from(EDGES),
)
Y = np.linspace(0.01, 10.99, 50)


@given(MAPS)
def test_a_map_rises_and_has_its_inverse_and_slope(transform):
    u = transform.forward(Y)
    assert np.all(np.diff(u) > 0)
    np.testing.assert_allclose(transform.inverse(u), Y, rtol=1e-9)
    slopes = (transform.forward(Y + 1e-6) - transform.forward(Y - 1e-6)) / 2e-6
    np.testing.assert_allclose(np.exp(transform.log_slope(Y)), slopes, rtol=1e-5)
    np.testing.assert_array_equal(transform.forward(np.array(transform.edges)), [-np.inf, np.inf])
    np.testing.assert_allclose(
        transform.inverse(np.array([-np.inf, np.inf])), transform.edges, atol=1e-12
    )


@pytest.mark.parametrize("curve", CURVES)
def test_jax_gives_the_same_map(curve, dtype):
    transform = replace(curve, ends=(1.0, 9.0), reach=4.0, edges=(0.0, 11.0))

    def all_three(y):
        u, slope = jax.value_and_grad(lambda y: transform.forward(y, jnp))(y)
        return u, jnp.log(slope) - transform.log_slope(y, jnp), transform.inverse(u, jnp)

    u, gaps, back = jax.jit(jax.vmap(all_three))(Y)
    np.testing.assert_allclose([u, gaps, back], [transform.forward(Y), 0 * Y, Y], atol=2e-3)


def test_far_out_a_value_grows_as_a_root():
    transform = Transform("log", ends=(1.0, 9.0), reach=4.0)
    assert np.divide(*transform.inverse(np.array([4e8, 1e8]))) == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize(
    ("law", "sign"),
    [
        (stats.lognorm(2), 1),
        (stats.lognorm(1, loc=-30), 1),
        (stats.lognorm(1), -1),
        (stats.t(1), 1),
    ],
)
def test_long_tails_are_mapped_to_short_ones(law, sign):
    y = sign * law.rvs(1000, 0)
    z = read(y).preparation.standardise(y)
    assert abs(stats.skew(z)) < 0.5 and stats.kurtosis(z) < 2.5


@pytest.mark.parametrize("number", [1, 5, 6, 7, 10])
def test_a_few_normals_are_seldom_mapped(number):
    samples = (marron_wand_sample(number, 500, 100 + seed) for seed in range(20))
    assert sum(read(y).preparation.transform.kind != "linear" for y in samples) <= 3


@given(st.floats(-30, 30))
def test_the_choice_ignores_the_unit(log_unit):
    y = stats.lognorm(1.5).rvs(150, 0)
    scaled = 10**log_unit * y
    expected = read(y).preparation.standardise(y)
    np.testing.assert_allclose(read(scaled).preparation.standardise(scaled), expected, atol=1e-6)


def test_logs_can_be_asked_for_or_turned_off():
    y = stats.lognorm(2).rvs(100, 0)
    chosen = read(y + 50, transform="log").preparation
    assert chosen.support == (0, np.inf) and chosen.standard_bounds() is None
    np.testing.assert_allclose(chosen.transform.forward(y + 50), np.log(y + 50))
    for off in (read(y, transform=None), read(y, robust=False)):
        assert off.preparation.transform == Transform()
    assert read(np.append(y, 0), transform="log", atoms=[0]).preparation.atoms == (0,)
    with pytest.raises(ValueError, match=r"1 zero or negative value.*atoms="):
        read(np.append(y, 0), transform="log")
    with pytest.raises(ValueError, match="transform must be"):
        read(y, transform=np.log)


@pytest.mark.parametrize("law", [stats.expon(), stats.halfnorm()])
@pytest.mark.parametrize("size", [100, 1000])
def test_a_density_that_is_highest_at_its_edge_is_not_mapped(law, size):
    chosen = read(law.ppf((np.arange(size) + 0.5) / size)).preparation
    assert chosen.transform.kind == "linear" and chosen.bounds == (0, np.inf)


@pytest.mark.parametrize("limit", [2.0, 10.0])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_pile_of_censored_rows_bends_no_map(limit, sign):
    times = np.random.default_rng(0).exponential(10, 300)
    ends = sign * np.array([np.minimum(times, limit), np.where(times < limit, times, np.inf)])
    chosen = read(msm.Intervals(*ends[::sign])).preparation
    assert abs(chosen.standardise(np.array(sign * 2 * limit))) < 20
