"""What `fit_joint` makes of tables as people have them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import msm_jax as msm
from msm_jax._data.options import Options
from msm_jax._data.packing.padding import table_capacity
from msm_jax._multivariate.data import reading

ROWS = np.random.default_rng(0).normal(size=(200, 3))
FRAME = pd.DataFrame(ROWS, columns=["a", "b", "c"])


def read(rows, missing="error", **options):
    return reading.read(rows, missing, Options(**options), robust=True)


@pytest.mark.parametrize(
    ("rows", "options", "words"),
    [
        (FRAME.assign(b=FRAME.b.mask(FRAME.a > 1)), {}, "'b' has .* missing='integrate'"),
        (FRAME.assign(b=np.nan), {"missing": "integrate"}, "'b' has no values"),
        (FRAME.assign(c=7), {}, "'c' is constant"),
        (FRAME.assign(c=FRAME.a), {}, "'c' duplicates column 'a'"),
        (FRAME.assign(c=32 - 1.8 * FRAME.b), {}, "'c' duplicates column 'b'"),
        (FRAME.assign(c=FRAME.a.mask(FRAME.b > 0)), {"missing": "integrate"}, "'c' duplicates"),
        (FRAME.assign(d=FRAME.a + FRAME.c), {}, "'d' is a linear function of 'a', 'c'"),
        (FRAME.assign(c="x"), {}, "'c' is constant, at 'x'"),
        (FRAME.assign(c=FRAME.index.astype(str)), {}, "'c' has 200 categories"),
        (FRAME.assign(c=pd.Timestamp("2020")), {}, "'c' holds dates"),
        (FRAME.assign(c=np.inf), {}, "'c' has 200 infinite"),
        (FRAME.assign(c=FRAME.c.mask(FRAME.index == 0, 1e30)), {}, "'c' holds 1e\\+30"),
        (FRAME[["a", "b", "a"]], {}, "two columns named 'a'"),
        (ROWS[:, 0], {}, "use msm.fit"),
        (ROWS[:3], {}, "more rows than columns"),
        (np.broadcast_to(0.0, (10**6, 10**6)), {}, "limit of 20"),
        (ROWS.T.tolist(), {}, "transpose"),
        ({"a": [1, 2, 3], "b": [1, 2]}, {}, "differ in length"),
        (ROWS, {"missing": "drop"}, "missing"),
        (ROWS, {"resolution": [1, 1]}, "2 entries for 3 columns"),
        (FRAME, {"resolution": {"z": 1}}, "resolution names 'z'"),
    ],
)
def test_refusals_name_the_cause(rows, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        msm.fit_joint(rows, **options)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, dict])
def test_names_are_kept_and_points_are_matched_by_them(kind):
    data = read(kind({name: ROWS[:, j] for j, name in enumerate("abc")}))
    assert data.names == ("a", "b", "c")
    shuffled = kind({"c": ROWS[:, 2], "extra": ROWS[:, 0], "a": ROWS[:, 0], "b": ROWS[:, 1]})
    np.testing.assert_array_equal(data.match(shuffled), ROWS)


@given(st.integers(0, 10**6), st.integers(2, 8), st.floats(0, 7), st.booleans())
def test_the_bulk_is_white_whatever_the_units_gaps_and_outliers(seed, dim, thinness, gaps):
    rng = np.random.default_rng(seed)
    clean = rng.normal(size=(600, dim))
    clean[:, 1] = clean[:, 0] + 10**-thinness * clean[:, 1]
    clean *= 10 ** rng.uniform(-6, 6, dim)
    rows = clean.copy()
    rows[:6, rng.integers(dim)] *= 1e6
    rows[gaps & (rng.random(rows.shape) < 0.1)] = np.nan
    frame = read(rows, "integrate", transform=None, bounds=None).frame
    spread = np.linalg.eigvalsh(np.cov(frame.whiten(clean).T))
    assert 0.6 < spread.min() < spread.max() < 1.6
    np.testing.assert_allclose(frame.restore(frame.whiten(clean)), clean, rtol=1e-6)


def test_a_column_over_orders_of_magnitude_is_mapped():
    rows = {"height": ROWS[:, 0], "wealth": np.exp(3 * ROWS[:, 1])}
    assert [str(x.preparation.transform) for x in read(rows).variables] == ["y", "log(y)"]
    assert (
        read(rows, transform={"wealth": None}).variables[1].preparation.transform.kind == "linear"
    )
    assert read(rows, bounds={"wealth": (0, None)}).variables[1].preparation.support == (0, np.inf)


def test_parts_of_a_whole_are_not_bent_apart():
    parts = np.exp(ROWS[:, :2])
    rows = np.c_[parts, 100 - parts.sum(1) + 0.01 * ROWS[:, 2]]
    assert not any(x.preparation.in_a_line() for x in read(rows).variables)


@pytest.mark.parametrize("rest", [np.exp(ROWS[:20, 1]), np.ones(10)])
def test_a_column_of_nearly_all_zeros_is_taken(rest):
    found = read(FRAME.assign(c=np.append(rest, np.zeros(200 - len(rest)))))
    assert found.variables[2].preparation.atoms[0] == 0 and np.isfinite(found.encoded_rows()).all()


@given(st.integers(1, 2**20))
def test_padding_is_slight(size):
    assert size <= table_capacity(size) <= 1.5 * size + 512


def test_columns_of_an_array_are_named_by_position():
    data = read(ROWS)
    assert [data.position(x) for x in (0, np.int64(1), -1)] == [0, 1, 2]
    with pytest.raises(ValueError, match="no column 0"):
        data.select([1, 2], data.frame.select([1, 2])[0]).position(0)


def test_rounding_is_inferred_by_column_and_can_be_given():
    rows = FRAME.assign(a=np.round(FRAME.a * 2) / 2, c=np.maximum(FRAME.c, 0))
    width = read(rows).width
    assert set(width[:, 0]) == {0.5}
    assert not width[:, 1].any()
    assert not width[:, 2].any() and read(rows).variables[2].preparation.atoms == (0,)
    assert read(rows, resolution={"a": 0, "b": 0.25}).width[0, :2].tolist() == [0, 0.25]


@pytest.mark.slow
@pytest.mark.parametrize("trouble", ["units", "collinear", "outliers", "ties"])
def test_awkward_tables_score_like_the_clean_one(trouble):
    """The gap to the truth of a fit with 19 parameters is about 19 / (2 n) = 0.02."""
    rng, laws = np.random.default_rng(1), [stats.multivariate_normal([m, m, 0]) for m in (0, 4)]
    clean = rng.normal(size=(2500, 3)) + np.outer(rng.random(2500) < 0.5, [4, 4, 0])
    truth = np.log(sum(law.pdf(clean[500:]) for law in laws) / 2).mean()
    linear = {
        "units": np.diag([1e-6, 1e6, 1.0]),
        "collinear": np.array([[1, 1, 0], [0, 1e-7, 0], [0, 0, 1]]),
    }.get(trouble, np.eye(3))
    rows = clean @ linear + 1e3 * linear.sum(0)
    if trouble == "outliers":
        rows[[0, 1, 2], [0, 1, 1]] = 1e9, -99999, 5e3
    if trouble == "ties":
        rows[:500] = np.round(rows[:500])
    joint = msm.fit_joint(rows[:500], progress_bar=False)
    score = joint.logpdf(rows[500:]).mean() + np.linalg.slogdet(linear)[1]
    assert -0.01 < truth - score < 0.06
    assert np.isfinite(joint.lpml())


def test_a_heaped_column_is_spread_unless_others_pin_it():
    rng = np.random.default_rng(0)
    share, other = rng.normal(50, 10, (2, 2000))
    units = rng.choice([0.1, 1], 2000)
    recorded = units * np.round(share / units)
    free = read(np.c_[recorded, other])
    assert free.shift[:, 0].std() > 0.1 and not free.width.any()
    pinned = read(np.c_[recorded, 100 - share + 0.2 * rng.normal(size=2000)])
    assert pinned.width[:, 0].all() and not pinned.shift.any()


def test_ties_too_small_to_pay_for_a_kernel_are_not_spread():
    rng = np.random.default_rng(0)
    values, units = rng.normal(50, 10, (600, 8)), rng.choice([0.1, 1], 600)
    values[:, 0] = units * np.round(values[:, 0] / units)
    assert read(values[:, :2]).shift[:, 0].any()
    wide = read(values)
    assert not wide.shift.any() and wide.variables[0].preparation.rounding == (0.1, "", None)


@given(st.integers(2, 6), st.integers(2, 8), st.integers(0, 99))
def test_repeated_rows_are_spread_and_keep_their_moments(dim, copies, seed):
    rows = np.repeat(np.random.default_rng(seed).normal(size=(100, dim)), copies, 0)
    table = read(rows)
    assert len(np.unique(table.middles, axis=0)) == len(rows) and "uneven" in table.facts()
    np.testing.assert_allclose(table.middles.mean(0), rows.mean(0), atol=0.25)
    np.testing.assert_allclose(table.middles.std(0), rows.std(0), rtol=0.25)
    assert not read(rows, resolution=None).shift.any()


@pytest.mark.parametrize("noise", [0.1, 1.0])
def test_rows_that_rounding_makes_equal_stay(noise):
    x, e = np.random.default_rng(0).normal(size=(2, 2000))
    assert not read(np.round(3 * np.c_[x, x + noise * e])).shift.any()
