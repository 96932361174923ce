"""Reading and packing `truncation` and `errors`."""

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import msm_jax as msm
from tests.support import Z, collection_of, prepared_of, read

Y, ENTRY = np.array([3.0, 5, 4, 9, 7]), np.array([1.0, 2, 3, 4, 5])


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (
            Y,
            {"truncation": ([1, 2, 6, 4, 5], None)},
            r"truncation\[0\] .* position 2.* after its exit",
        ),
        (Y, {"truncation": (None, 8)}, r"truncation\[1\] .* position 3"),
        (Y, {"truncation": (ENTRY, [9, 9, 9, 4, 9])}, "position 3.* above its lower end"),
        (msm.Intervals(Y, Y + np.inf), {"truncation": (ENTRY + 1.5, None)}, "position 2"),
        (Y, {"truncation": ([1, 2, None, 4, 5], None)}, "missing.* position 2"),
        (Y, {"truncation": (ENTRY[:4], None)}, "4 entries but y has 5, so row 4"),
        (Y, {"errors": [1, 1, 1, -1, 1]}, "negative.* position 3"),
        (Y, {"errors": [1, np.nan, 1, 1, 1]}, "missing.* position 1"),
        (Y, {"errors": [1]}, "1 entries but y has 5"),
        (Y, {"errors": 1, "truncation": (0, None)}, "errors= does not combine with truncation="),
        (Y, {"errors": 1, "transform": "log"}, "does not combine with transform"),
        (
            Y,
            {"truncation": (ENTRY, None), "covariates": Y},
            "by row does not combine with covariates",
        ),
        (Y, {"truncation": (ENTRY, None), "atoms": [3]}, "does not combine with atoms"),
    ],
)
def test_refusals_name_the_cause(y, options, message):
    with pytest.raises(ValueError, match=message):
        read(y, **options)


def test_a_bare_column_of_entries_is_refused():
    with pytest.raises(TypeError, match=r"\(entry, None\)"):
        read(Y, truncation=ENTRY)


def test_columns_are_paired_by_label_and_converted():
    entry = pd.Series(ENTRY)[::-1]
    np.testing.assert_array_equal(read(pd.Series(Y), truncation=(entry, None)).window_lower, ENTRY)
    np.testing.assert_allclose(read(Y * u.m, errors=50 * u.cm).errors, 0.5)
    np.testing.assert_allclose(read(Y * u.m, errors=ENTRY * u.cm).errors, ENTRY / 100)


def test_a_window_that_all_rows_share_is_a_bound():
    y = np.minimum(500 + 300 * np.abs(Z), 900)
    shared, bounded = read(y, truncation=(500, None)), read(y, bounds=(500, None))
    assert shared.is_plain
    assert shared.preparation.support == bounded.preparation.support
    assert shared.preparation.atoms == bounded.preparation.atoms == (900,)


def test_readings_may_lie_outside_the_bounds_of_their_true_values():
    data = read(Z, errors=1.0, bounds=(0, None))
    np.testing.assert_array_equal(data.ends()[0], Z)


def test_each_data_set_of_a_study_has_its_own():
    datasets = collection_of([Y, Y + 1], truncation=([ENTRY, ENTRY + 1], 20))
    assert [x.preparation.support for x in datasets] == [(1, 20), (2, 20)]
    assert [x.errors[0] for x in collection_of([Y, Y], errors=[ENTRY, 2 * ENTRY])] == [1, 2]


@given(st.integers(0, 99), st.sampled_from([20, 400, 3000]), st.booleans(), st.booleans())
def test_no_place_has_more_rows_within_it_than_windows(seed, size, rounded, above):
    """Else the likelihood could be raised without limit, by emptying the windows."""
    rng = np.random.default_rng(seed)
    entry = rng.uniform(0, 10, size)
    y = entry + rng.exponential(0.5, size)
    entry, y = np.round([entry, y], 1) if rounded else (entry, y)
    upper = np.where(rng.uniform(size=size) < 0.3, np.inf, y)
    limit = y + 1 + rng.uniform(size=size) if above else None
    packed = prepared_of(msm.Intervals(y, upper), truncation=(entry, limit))
    rows, windows = packed.rows, packed.windows
    assert rows.counts.sum() == windows.counts.sum() == size
    for cut in np.unique(windows.lower):
        assert rows.counts[rows.lower >= cut].sum() >= windows.counts[windows.lower >= cut].sum()
    for cut in np.unique(windows.upper):
        assert rows.counts[rows.upper <= cut].sum() >= windows.counts[windows.upper <= cut].sum()


def test_bins_of_readings_keep_the_errors_variance():
    rng = np.random.default_rng(0)
    errors = rng.lognormal(-1, 0.5, 20_000)
    packed = prepared_of(rng.normal(0, np.hypot(1, errors)), errors=errors)
    assert len(packed.errors) <= 384
    variance = packed.rows.counts @ packed.errors**2 * packed.data.preparation.scaling.scale**2
    assert variance == pytest.approx((errors**2).sum())
