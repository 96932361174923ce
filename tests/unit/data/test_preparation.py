"""Scaling, rounding and packing."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import msm_jax as msm
from msm_jax._data.packing import padding
from tests.support import Z, parts_of, read, rows_of

LARGE = np.random.default_rng(1).normal(size=50_000)


@pytest.mark.parametrize(
    ("y", "unit"),
    [
        (Z, 0),
        (np.round(3 * Z), 1),
        (1e9 + np.round(Z, 1), 0.1),
        (np.round(Z, 2).astype(np.float32), 0.01),
        (np.round(np.round(60 * Z) / 60, 3), 1 / 60),
        (np.round(LARGE, 3), 0.001),
        ([0] * 90 + [7, 7, 9, 394, 640, 1271], 1),
        ([0] * 50 + list(Z), 0),
    ],
)
def test_resolution_is_inferred(y, unit):
    assert read(y).resolution == pytest.approx(unit, rel=0.05)


def test_resolution_can_be_given_and_the_paper_takes_values_as_exact():
    y = np.round(3 * Z)
    assert read(y, resolution=2).width[0] == 2
    assert not read(y, resolution=0).width.any()
    paper = read(y, robust=False)
    assert not paper.width.any() and paper.preparation.scaling == pytest.approx(
        (y.mean(), y.std(ddof=1))
    )


def test_a_heap_that_is_to_be_no_mass_gets_a_narrow_cell():
    y = np.concatenate([Z, Z[:3], np.full(40, 0.5)])
    np.testing.assert_array_equal(read(y, atoms=None).width > 0, y == 0.5)


def test_very_fine_rounding_is_spread_within_its_cells():
    y = np.round(LARGE, 3)
    data = read(y)
    rows = rows_of(y, bins=None)
    assert len(np.unique(rows.lower)) == len(y) and np.all(rows.lower == rows.upper)
    assert np.abs(data.preparation.restore(rows.lower) - np.sort(y)).max() < 0.0005


@given(st.lists(st.integers(0, 4), min_size=6, max_size=6), st.randoms())
def test_counts_and_order_do_not_matter(counts, random):
    y, counts = np.array([0, 1, 5, 6.5, 8, 20, -2, 3]), [*counts, 1, 1]
    repeated = list(np.repeat(y, counts))
    random.shuffle(repeated)
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6),
        parts_of(y, weights=counts),
        parts_of(repeated),
    )


@given(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=60), st.integers(2, 16))
def test_bins_hold_their_values(values, size):
    values = np.sort(values)
    bins = padding.bin_numbers(values, size)
    lower, upper, count = padding.coarsen(values, bins, size)
    assert len(count) == size and np.all(np.diff(bins) >= 0)
    assert np.all((lower[bins] <= values) & (values <= upper[bins]))


def test_memory_follows_the_rows_and_not_the_counts():
    edges = np.arange(21.0)
    data = parts_of(msm.Intervals(edges[:-1], edges[1:]), weights=np.full(20, 10**8))
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(data)) < 4000


def test_groups_are_not_padded_to_the_largest():
    groups = np.concatenate([np.zeros(5000, int), np.arange(1, 501)])
    assert (
        parts_of(LARGE[:5500], groups=groups).observations.points.value.shape
        == parts_of(LARGE[:5500]).observations.points.value.shape
    )
