"""Where a column stops, and which of its values are point masses."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import msm_jax as msm
from msm_jax._data import masses
from msm_jax._regression.model import hurdle
from tests.support import Z, read, rows_of

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("y", "edges"),
    [
        (RNG.exponential(size=100), (0, np.inf)),
        (-RNG.exponential(size=100), (-np.inf, 0)),
        (RNG.beta(0.5, 0.5, 100), (0, 1)),
        (100 * RNG.beta(1, 1, 200), (0, 100)),
        (np.floor(18 + RNG.exponential(20, 1000)), (17.5, np.inf)),
        (RNG.uniform(3, 7, 1000), (3, 7)),
        (RNG.normal(170, 10, 1000), (-np.inf, np.inf)),
        (np.append(RNG.normal(size=100), [2.9] * 15), (-np.inf, 2.9)),
    ],
)
def test_edges_are_found_and_stay_soft(y, edges):
    chosen = read(y).preparation
    assert chosen.edges == pytest.approx(edges, abs=0.02)
    assert chosen.support == (-np.inf, np.inf) and -1 / len(y) < chosen.log_inside / 2 <= 0
    assert read(y, bounds=None).preparation.bounds is None
    assert read(y, robust=False).preparation.bounds is None


def test_columns_that_happen_to_be_positive_seldom_get_an_edge():
    samples = [y for y in RNG.normal(2.6, 1, (200, 100)) if y.min() > 0]
    assert np.mean([read(y).preparation.bounds is not None for y in samples]) < 0.1


def test_no_edge_is_put_where_intervals_are_open():
    y = RNG.uniform(size=500)
    seen = msm.Intervals(np.minimum(y, 0.9), np.where(y < 0.9, y, np.inf))
    assert read(seen).preparation.edges == (0, np.inf)


@pytest.mark.parametrize(
    ("y", "found"),
    [
        (np.append(np.zeros(30), RNG.lognormal(size=70)), (0,)),
        (np.append(np.zeros(30), np.round(RNG.lognormal(9, 1, 70))), (0,)),
        (np.clip(RNG.normal(size=300), -1.2, 1.5), (-1.2, 1.5)),
        (np.append(RNG.uniform(0, 100, 120), np.repeat([20, 40, 60, 80], 20)), None),
        (np.repeat([0.0, 100.0], 100), (0, 100)),
        (np.repeat([1.0, 2.0, 7.0], [50, 3, 30]), (1, 2, 7)),
        (RNG.geometric(0.4, 1000) - 1.0, (0,)),
        (np.round(RNG.exponential(10, 1000)), ()),
        (np.append(Z, Z[:2]), ()),
    ],
)
def test_point_masses_are_found(y, found):
    chosen = read(y).preparation
    if found is None:
        assert chosen.atoms == (20, 40, 60, 80) or "ties spread" in chosen.rounding.uneven
    else:
        assert chosen.atoms == found
    assert read(y, atoms=None).preparation.atoms == read(y, robust=False).preparation.atoms == ()


@pytest.mark.parametrize("unit", [0.02, 0.1, 0.5])
def test_chance_ties_on_a_grid_are_no_masses(unit):
    samples = unit * np.round(RNG.normal(size=(100, 100)) / unit)
    assert sum(bool(read(y).preparation.atoms) for y in samples) <= 1


def test_a_mass_on_a_grid_leaves_no_hole():
    y = np.append(np.round(RNG.normal(40, 10, 3000)), [40] * 1500)
    data, own = read(y), rows_of(y)
    middles = data.preparation.restore((own.lower + own.upper) / 2).round()
    assert own.counts[middles == 40] == pytest.approx(120, abs=30)
    assert masses.draw_chances(data, RNG, 4000).mean() == pytest.approx(1 / 3, abs=0.01)


def test_given_masses_are_checked_and_found_in_single_precision():
    y = np.append(Z, [0.1] * 3).astype(np.float32)
    assert read(y, atoms=[0.1]).at_atom.sum() == 3
    for given_atoms, words in (("all", "'auto', None or a list"), ([-9], "out-of-bounds")):
        with pytest.raises(ValueError, match=words):
            read(y, atoms=given_atoms, bounds=(-5, 5))


def test_the_chances_have_the_beta_law_of_each_group():
    y, groups = (
        np.append(np.zeros(50), 1 + np.abs(Z[:150])),
        np.repeat([0, 1, 0, 1], [40, 10, 60, 90]),
    )
    draws = masses.draw_chances(read(y, groups=groups), RNG, 4000)[..., 0]
    for own, zeros in zip(draws.T, (40, 10), strict=True):
        assert stats.kstest(own, stats.beta(zeros + 0.5, 100.5 - zeros).cdf).pvalue > 0.001


def test_censored_rows_share_in_a_later_mass():
    times, ends = np.minimum(RNG.exponential(size=4000), 1.0), RNG.exponential(2, 4000)
    seen = msm.Intervals(np.minimum(times, ends), np.where(times < ends, times, np.inf))
    draws = masses.draw_chances(read(seen), RNG, 4000)
    assert abs(draws.mean() - np.exp(-1)) < 3 * draws.std() < 0.04


@given(st.lists(st.integers(0, 30), min_size=3, max_size=3), st.integers(0, 2))
def test_every_row_goes_to_a_mass_or_to_the_mixture(ties, digits):
    y = np.append(np.round(Z[:80], digits + 1), np.repeat([-3.0, 0.0, 3.0], ties))
    data = read(y, atoms=[-3, 0, 3])
    rows, table = masses.shares(data)
    assert masses.remaining_counts(data).sum() + data.count[rows] @ table.sum(1) == pytest.approx(
        len(y)
    )


def test_the_hurdle_recovers_a_logistic_curve_with_honest_intervals():
    x, covered = np.linspace(-2, 2, 400), []
    columns, truth = np.stack([np.ones(400), x]), stats.logistic.cdf(0.5 - 1.5 * x)
    for seed in range(100):
        rng = np.random.default_rng(seed)
        at = rng.random(400) < truth
        drawn = hurdle.draw(rng, 400, columns, np.ones((2, 1)), np.c_[at, ~at] * 1.0)
        low, high = np.quantile(hurdle.chances(drawn, columns)[..., 0], [0.05, 0.95], 0)
        covered.append((low < truth) & (truth < high))
    assert np.mean(covered) == pytest.approx(0.9, abs=0.06)


def test_an_end_that_reflects_spread_ties_is_an_edge():
    """Each district's score is listed once for each of its years, as in a panel."""
    rng = np.random.default_rng(0)
    y = np.repeat(rng.normal(50, 10, 150), rng.integers(8, 40, 150))
    chosen = read(y).preparation
    assert chosen.rounding.spread is not None and chosen.support == (-np.inf, np.inf)
    assert chosen.edges == pytest.approx((y.min(), y.max()), abs=3)
    assert all(0 < leak.mass <= 1 / len(y) for leak in chosen.leaks)
    assert read(y, bounds=None).preparation.bounds is None


def test_a_narrow_hump_at_an_end_is_seldom_an_edge():
    columns = (np.append(RNG.normal(size=465), RNG.normal(8, 0.01, 35)) for _ in range(40))
    assert sum(np.isfinite(read(y).preparation.edges[1]) for y in columns) <= 4
