"""Which cell each tied value is taken to stand for."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks.recorded import AGES, ROUNDINGS, l1_of
from msm_jax._data import grids
from tests.support import quick_fit, read, rows_of


def recorded(name, size, seed=0):
    (law, record), rng = ROUNDINGS[name], np.random.default_rng(seed)
    return record(law.rvs(size, rng), rng)


@pytest.mark.parametrize("name", ROUNDINGS)
def test_the_cells_leave_no_comb(name):
    """Each count spread over its cell gives a cdf as near the law as that of exact values."""
    y, law = recorded(name, 5000), ROUNDINGS[name][0]
    data, (lower, upper, _, counts) = read(y), rows_of(y)
    x = law.ppf(np.linspace(0.1, 0.95, 400))
    below = (data.scaling.standardise(x)[:, None] - lower) / np.maximum(upper - lower, 1e-12)
    errors = np.clip(below, 0, 1) @ counts / len(y) - law.cdf(x)
    assert counts.sum() == len(y) and np.abs(errors[10:] - errors[:-10]).max() < 0.013


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Logs of counts", "Ages to 1, 5 or 10"])
def test_fits_are_as_smooth_as_a_kde(name):
    samples, law = [recorded(name, 200, seed) for seed in range(4)], ROUNDINGS[name][0]
    posts = list(map(quick_fit, samples))
    kde = np.mean([l1_of(stats.gaussian_kde(y), law) for y in samples])
    assert np.mean([l1_of(post.pdf, law) for post in posts]) < 1.2 * kde
    assert all("in cells of about" in repr(post) for post in posts)


def test_a_given_resolution_overrides_the_guess():
    y = recorded("Ages to 1, 5 or 10", 200)
    assert np.all(read(y, resolution=1).width == 1)
    units = np.where(y % 5, 1.0, 5.0)
    data = read(y, resolution=units)
    assert np.array_equal(data.width, units) and data.rounding.uneven == "as given: 1, 5"


@pytest.mark.parametrize("size", [200, 2000, 50_000])
@pytest.mark.parametrize("sd", [0.4, 0.8, 2])
def test_real_peaks_on_an_even_grid_are_no_rounding(size, sd):
    rng = np.random.default_rng(0)
    y = np.round(10 * rng.integers(3, 9, size) + rng.normal(0, sd, size))
    assert read(y).resolution == 1 and not read(y).rounding.uneven


@pytest.mark.parametrize("rest", ["exact", "ages", "digits"])
@pytest.mark.parametrize("zeros", [100, 500])
def test_a_true_heap_stays_narrow(rest, zeros):
    rng = np.random.default_rng(0)
    y = rng.normal(45, 12, 500)
    y = {"exact": y, "ages": AGES(y, rng), "digits": recorded("Two significant digits", 500)}[rest]
    y = np.append(y, np.zeros(zeros))
    data, (lower, upper, _, counts) = read(y), rows_of(y)
    zero = data.scaling.standardise(0)
    narrow = (lower < zero) & (zero < upper) & ((upper - lower) * data.scaling.scale < 1.01)
    assert counts[narrow].sum() >= 0.95 * zeros


def test_a_few_heaps_are_no_grid():
    y = np.append(np.random.default_rng(0).uniform(0, 100, 300), np.repeat([0, 50, 100], 30))
    assert read(y).rounding.heaps == (0, 50, 100) and not read(y).rounding.uneven


@given(st.dictionaries(st.integers(-60, 60), st.integers(1, 300), min_size=2), st.booleans())
def test_layers_share_out_every_tie(tally, even):
    values, counts = np.array(sorted(tally.items())).T
    values = values.astype(float) if even else np.sinh(values / 9)
    layers = grids.peel(values, counts, float(even))
    np.testing.assert_allclose(sum(layer.counts for layer in layers), counts)
    for lower, upper, held in layers:
        assert np.all(held > -1e-9) and np.all((lower <= values) & (values <= upper))
        assert np.isfinite(upper - lower).all()
