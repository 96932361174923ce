"""Which ties are heaps, and what the likelihood sees in their place."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import msm_jax as msm
from benchmarks.recorded import AGES, DIVISORS, ROUNDINGS, incomes, l1_of
from msm_jax._data.options import Options
from msm_jax._multivariate.data import reading
from msm_jax._regression.data import design
from tests.support import prepared_of, quick_fit, read, rows_of


def seen(y, **options):
    """The values that the likelihood is given, in the data's units."""
    data, own = read(y, **options), rows_of(y, **options)
    return data.preparation.restore(np.repeat((own.lower + own.upper) / 2, own.counts))


def misfit(values, cdf, bins=40):
    """Pearson's statistic over its degrees of freedom, in bins of equal probability."""
    found = np.histogram(cdf(values), bins, (0, 1))[0]
    return stats.chisquare(found).statistic / (bins - 1)


def cdf_of(density, top):
    x = np.linspace(0, top, 20_000)
    return lambda y: np.interp(y, x, np.cumsum(density(x)) * x[1])


def prices(size):
    """They cluster just under the hundreds, so no one value makes a heap."""
    rng, law = np.random.default_rng(0), stats.gamma(14, scale=160)
    endings = rng.choice([-1, -2, -5, -6, -10], size, p=[0.3, 0.1, 0.35, 0.1, 0.15])
    return np.round(law.rvs(size, rng), -2) + endings, law


def carats(size):
    rng = np.random.default_rng(0)
    thresholds = rng.choice([0.3, 0.4, 0.5, 0.7, 0.9, 1, 1.2, 1.5, 2], size)
    return np.round(thresholds - 0.005 + rng.exponential(0.02 * rng.choice([1, 3], size)), 2)


def recorded(name, size, seed=0):
    (law, record), rng = ROUNDINGS[name], np.random.default_rng(seed)
    return record(law.rvs(size, rng), rng)


@pytest.mark.parametrize("name", ROUNDINGS)
def test_mixed_and_uneven_grids_leave_no_comb(name):
    y, law = recorded(name, 5000), ROUNDINGS[name][0]
    assert misfit(y, law.cdf) > 10 and misfit(seen(y, bounds=None), law.cdf) < 2


@pytest.mark.parametrize("size", [500, 5000, 50_000])
@pytest.mark.parametrize("name", DIVISORS)
def test_incomes_leave_no_comb(name, size):
    y, density = incomes(name, size, 0)
    assert read(y).preparation.rounding.uneven and not read(y).preparation.atoms
    assert misfit(seen(y, bins=None), cdf_of(density, y.max())) < 2


def test_clusters_of_prices_leave_no_comb():
    y, law = prices(6000)
    assert misfit(y, law.cdf) > 10 and misfit(seen(y), law.cdf) < 2


def test_a_mild_taste_for_fives_is_found():
    rng = np.random.default_rng(0)
    y, units = rng.normal(30, 15, (20, 1500)), rng.choice([1, 5], (20, 1500), p=[0.87, 0.13])
    assert (
        sum(bool(read(each).preparation.rounding.uneven) for each in np.round(y / units) * units)
        >= 14
    )
    assert not any(read(each).preparation.rounding.uneven for each in np.round(y))


def test_bunched_values_keep_their_cells():
    data = read(carats(50_000))
    assert not data.preparation.rounding.uneven and np.all(data.width == 0.01)


def test_every_value_of_a_heaped_column_counts():
    y = incomes("Over price indexes", 50_000, 0)[0]
    groups, censored = np.arange(len(y)) < 40, np.arange(len(y)) % 10 == 0
    own = rows_of(msm.Intervals(y, np.where(censored, np.inf, y)), groups=groups)
    assert own.counts.sum() == len(y) and own.counts[own.group == 1].sum() == 40
    assert own.counts[np.isinf(own.upper)].sum() == censored.sum()
    assert abs(seen(y).mean() - y.mean()) < stats.sem(y) / 2


def test_the_spread_ignores_order_and_whether_repeats_are_counted():
    y = incomes("Over 52 weeks", 3000, 0)[0]
    values, counts = np.unique(y, return_counts=True)
    np.testing.assert_allclose(seen(y), seen(values[::-1], weights=counts[::-1]))


def test_ties_are_spread_under_covariates_whatever_their_order():
    y, density = incomes("Over 52 weeks", 3000, 0)
    options = {"covariates": np.arange(3000.0)}
    prepared = prepared_of(y, **options)
    values = prepared.data.preparation.restore(prepared.rows.lower)
    assert design.pack(prepared, np.float32).observations.exact
    assert misfit(values, cdf_of(density, y.max())) < 2
    assert abs(np.corrcoef(values - y, options["covariates"])[0, 1]) < 0.05


def test_the_columns_of_a_table_are_spread_apart():
    y, density = incomes("Over 52 weeks", 3000, 0)
    both = np.c_[y, np.where(np.arange(3000) % 2, y, y[::-1])]
    found = reading.read(both, "error", Options(), robust=True)
    assert misfit(found.middles[:, 0], cdf_of(density, y.max())) < 2
    assert abs(np.corrcoef(found.shift.T)[0, 1]) < 0.1 and not found.width.any()


def test_a_fit_is_one_hump_and_says_what_it_assumed(tmp_path):
    y = incomes("Over hours that vary", 200, 0)[0]
    post = quick_fit(y, thinning=4)
    height = post.plot().lines[0].get_ydata()
    assert len(signal.find_peaks(height, prominence=height.max() / 10)[0]) == 1
    post.save(tmp_path / "fit.npz")
    for fit in (post, msm.load(tmp_path / "fit.npz")):
        assert "ties spread" in repr(fit) and "resolution=0 takes the ties literally" in repr(fit)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Logs of counts", "Ages to 1, 5 or 10"])
def test_fits_are_as_smooth_as_a_kde(name):
    samples, law = [recorded(name, 200, seed) for seed in range(4)], ROUNDINGS[name][0]
    # The law goes on below the log of a count of one, where the data show an edge.
    posts = [quick_fit(y, bounds=None) for y in samples]
    kde = np.mean([l1_of(stats.gaussian_kde(y), law) for y in samples])
    assert np.mean([l1_of(post.pdf, law) for post in posts]) < 1.2 * kde
    assert all("ties spread" in repr(post) for post in posts)


def test_a_given_resolution_overrides_the_guess():
    y = recorded("Ages to 1, 5 or 10", 200)
    assert np.all(read(y, resolution=1).width == 1)
    units = np.where(y % 5, 1.0, 5.0)
    data = read(y, resolution=units)
    assert (
        np.array_equal(data.width, units) and data.preparation.rounding.uneven == "as given: 1, 5"
    )


@pytest.mark.parametrize("size", [200, 2000, 50_000])
@pytest.mark.parametrize("sd", [0.3, 0.4, 0.8, 2])
def test_real_peaks_on_an_even_grid_are_no_rounding(size, sd):
    rng = np.random.default_rng(0)
    y = np.round(10 * rng.integers(3, 9, size) + rng.normal(0, sd, size))
    assert read(y).resolution == 1 and not read(y).preparation.rounding.uneven


@pytest.mark.parametrize("rest", ["exact", "ages", "digits"])
@pytest.mark.parametrize("zeros", [100, 500])
def test_a_true_heap_is_left_out_of_the_mixture(rest, zeros):
    rng = np.random.default_rng(0)
    y = rng.normal(45, 12, 500)
    y = {"exact": y, "ages": AGES(y, rng), "digits": recorded("Two significant digits", 500)}[rest]
    y = np.append(y, np.zeros(zeros))
    assert read(y).preparation.atoms == (0,)
    assert len(seen(y)) == np.count_nonzero(y)


def test_a_few_heaps_are_no_grid():
    y = np.append(np.random.default_rng(0).uniform(0, 100, 300), np.repeat([0, 50, 100], 30))
    assert read(y).preparation.atoms == (0, 50, 100) and not read(y).preparation.rounding.uneven


@given(st.dictionaries(st.integers(-60, 60), st.integers(1, 300), min_size=2), st.booleans())
def test_any_ties_give_a_finite_sample_within_the_bounds(tally, even):
    values, counts = np.array(sorted(tally.items())).T
    values = values.astype(float) if even else np.sinh(values / 9)
    options = {"weights": counts, "bounds": (values[0], values[-1] + 1), "atoms": None}
    data, own = read(values, **options), rows_of(values, **options)
    assert own.counts.sum() == counts.sum()
    low, high = data.preparation.standard_bounds()
    assert np.all((low <= own.lower) & (own.lower <= own.upper) & (own.upper <= high))


def test_a_taste_for_even_numbers_is_no_comb():
    """Blood pressures are read from a scale that is marked in twos."""
    rng = np.random.default_rng(0)
    exact = rng.normal(72, 11, 200)
    read_off = np.where(rng.random(200) < 0.85, 2 * np.round(exact / 2), np.round(exact))
    assert read(read_off).preparation.rounding.spread is not None
    assert read(np.round(exact)).preparation.rounding.spread is None
