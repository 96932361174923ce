import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from msm_jax import Intervals
from msm_jax._data.options import Options
from msm_jax._data.packing import binning, rows, structure
from msm_jax._data.packing.structure import Column
from msm_jax._inference.sizing import default_depth
from tests.support import parts_of, read, rows_of

RNG = np.random.default_rng(0)
Y = RNG.normal(size=200_000)


def prepared(y, **options):
    return rows.of(read(y, **options), Options(**options))


@given(st.sets(st.floats(-1e9, 1e9), min_size=1, max_size=300), st.integers(16, 64), st.randoms())
def test_bins_are_runs_that_cover_the_rows(values, size, random):
    values = np.sort(list(values))
    below = np.cumsum([0] + [random.choice([1, 1, 1, 500]) for _ in values])
    firsts = binning.first_rows(Column(values, values, below), size)
    assert firsts[0] == 0 and firsts[-1] < len(values) and np.all(np.diff(firsts) > 0)
    assert len(firsts) <= size


def test_every_value_is_in_its_bin_and_its_group():
    groups = (Y > 0.3) & (np.arange(len(Y)) % 3 == 0)
    found = prepared(Y, groups=groups)
    for lower, upper, group, count in list(zip(*found.rows, strict=True))[::37]:
        own = found.data.preparation.standardise(Y[groups == group])
        assert count == np.sum((own >= lower) & (own <= upper))
    assert found.rows.counts.sum() == len(Y) and 300 < found.data.preparation.bins <= rows.NUM_BINS


def test_extreme_values_keep_their_places():
    found = rows_of(np.append(Y, [40.0, 900.0]))
    assert found.counts[-2:].tolist() == [1, 1] and np.all(found.lower[-2:] == found.upper[-2:])


def test_a_few_censored_rows_take_the_place_of_bins():
    upper = np.where(np.arange(20_000) < 10, np.inf, Y[:20_000])
    assert len(rows_of(Intervals(Y[:20_000], upper)).counts) <= rows.NUM_BINS


def test_a_narrow_line_gets_bins_of_its_own():
    found = prepared(np.append(Y, RNG.normal(0.7, 2e-4, 400)))
    middles = found.data.preparation.restore((found.rows.lower + found.rows.upper) / 2)
    assert np.sum(np.abs(middles - 0.7) < 6e-4) >= 6


@pytest.mark.parametrize(
    ("size", "options", "binned"),
    [
        (5000, {}, False),
        (5000, {"bins": 50}, True),
        (9000, {}, True),
        (20_000, {"bins": None}, False),
        (20_000, {"allocation": "direct"}, False),
    ],
)
def test_when_bins_are_used(size, options, binned):
    assert bool(prepared(Y[:size], **options).data.preparation.bins) == binned


@pytest.mark.parametrize("bins", [3, 20.5, "many", True, [0, 1, 2]])
def test_bad_bins(bins):
    with pytest.raises(ValueError, match="bins must be"):
        prepared(Y[:10], bins=bins)


def test_counts_grow_in_the_warm_up_and_are_whole_before_it_ends():
    parts = parts_of(Y)
    totals = [parts.grown(sweep, 400).observations.spans.counts.sum() for sweep in (0, 200, 370)]
    assert totals[0] == pytest.approx(3000, abs=30) and totals[0] < totals[1] < totals[2] == len(Y)
    assert parts.grown(0, 0).observations.spans.counts.sum() == len(Y)


def test_the_depth_follows_the_peaks():
    comb = np.round(8 * Y[:20_000]) + RNG.normal(0, 0.05, 20_000)
    depths = [default_depth(prepared(y)) for y in (Y[:20_000], comb)]
    assert depths == [5, 8]


def test_groups_that_overlap_need_no_more_nodes_than_one_of_them():
    groups, y = np.arange(20_000) % 25, np.random.default_rng(0).normal(size=20_000)
    assert default_depth(prepared(y, groups=groups)) == 4
    assert default_depth(prepared(y + groups / 4, groups=groups)) == 5
    assert default_depth(prepared(y, groups=groups % 2)) == 5


def test_peaks_are_counted_past_a_cell_that_reaches_to_infinity():
    counts, ends = np.tile([5, 5, 200, 5, 5], 3), np.arange(16.0)
    ends[[0, -1]] = -np.inf, np.inf
    column = structure.Column(ends[:-1], ends[1:], np.append(0, np.cumsum(counts)))
    assert structure.count_peaks(column) == 3
