import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import msm_jax as msm
from msm_jax._regression.data import basis, tables
from msm_jax._regression.model.spike_and_slab import Columns
from tests.support import Z, read

RNG = np.random.default_rng(1)
COLUMNS = {
    "age": RNG.uniform(20, 60, 200),
    "town": RNG.choice(["Ayr", "Ely", "Rye"], 200),
    "smokes": RNG.random(200) < 0.3,
}
FRAME = pd.DataFrame(COLUMNS)
FITTED = tables.read(FRAME, 200)


@pytest.mark.parametrize(
    "table",
    [
        COLUMNS,
        pl.DataFrame(COLUMNS),
        pl.DataFrame(COLUMNS).cast({"town": pl.Categorical}),
        FRAME.astype({"town": "category", "age": "Float64", "smokes": "boolean"}),
        FRAME.to_numpy(),
        FRAME.to_numpy().tolist(),
        FRAME.to_records(index=False),
    ],
    ids=["dict", "polars", "polars categories", "nullable", "objects", "lists", "records"],
)
def test_every_kind_of_table_reads_alike(table):
    found = tables.read(table, 200)
    assert [x.categories for x in found.covariates] == [None, ("Ayr", "Ely", "Rye"), None]
    np.testing.assert_array_equal(found.values, FITTED.values)
    np.testing.assert_array_equal(tables.match(FITTED, table), FITTED.values)


def test_new_rows_are_matched_by_name():
    shuffled = FRAME[["smokes", "town", "age"]].assign(extra=np.nan)
    np.testing.assert_array_equal(tables.match(FITTED, shuffled), FITTED.values)
    for row in (shuffled.iloc[3], shuffled.iloc[3].to_dict(), FRAME.iloc[3].tolist()):
        np.testing.assert_array_equal(tables.match(FITTED, row), FITTED.values[3], strict=True)
    assert tables.match(FITTED, {"age": [1, 2], "town": "Rye", "smokes": True}).shape == (2, 3)


def test_whole_numbers_can_be_categories():
    found = tables.read(pd.Series([5, 1, 5], name="site", dtype="category"), 3)
    assert found.covariates == (("site", (1, 5)),)
    assert tables.match(found, [5.0, 1.0]).tolist() == [[1], [0]]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (FRAME.drop(columns="town"), "lacks 'town'"),
        (FRAME.assign(town="Hull"), "'town' has the category 'Hull'"),
        (FRAME.assign(age=np.inf), "'age' has 200 infinite"),
        (FRAME.assign(age="old"), "'age' holds strings"),
        (np.ones((4, 2)), r"2 column\(s\), but the fit has 3"),
        ({"age": [1, 2], "town": ["Ayr"] * 3, "smokes": 0}, "differ in length"),
    ],
)
def test_bad_new_rows_are_named(table, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tables.match(FITTED, table)


def test_gaps_in_new_rows_are_kept():
    table = pl.DataFrame(COLUMNS).with_columns(smokes=None, town=None, age=np.nan)
    assert np.isnan(tables.match(FITTED, table)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": FRAME[:100].to_numpy()}, "100 entries but y has 200"),
        ({"covariates": FRAME.assign(day=pd.Timestamp("2020"))}, "'day' holds dates"),
        ({"covariates": FRAME.set_axis(["a", "b", "a"], axis=1)}, "two columns named 'a'"),
        ({"covariates": np.ones((200, 51))}, "51 columns"),
        ({"covariates": np.ones((200, 2, 2))}, r"must be \(rows, columns\)"),
        ({"groups": COLUMNS["town"]}, "groups= does not combine"),
        ({"errors": 0.1}, "errors= does not combine"),
        ({"method": "svi"}, "method= does not combine"),
        ({"allocation": "slice"}, "allocation= does not combine"),
        ({"bins": 100}, "bins= does not combine"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        msm.fit(Z, **{"covariates": FRAME} | options)


def test_a_column_that_names_the_rows_is_refused():
    with pytest.raises(ValueError, match="'id' has 300 categories"):
        tables.read({"id": np.arange(300).astype(str)}, 300)


@pytest.mark.parametrize("table", [FRAME[::-1], dict(FRAME[::-1].items())], ids=["frame", "dict"])
def test_rows_are_paired_by_their_index(table):
    found = read(pd.Series(Z), covariates=table).covariates
    np.testing.assert_array_equal(found.table.values, FITTED.values)


def columns_of(table):
    found = tables.read(table, len(table))
    return basis.columns(basis.choose(found), found.values)


def test_constants_and_copies_add_no_columns():
    more = FRAME.assign(one=1.0, land="x", born=2020 - FRAME.age, code=FRAME.town.str.lower())
    np.testing.assert_array_equal(columns_of(more), columns_of(FRAME))


@given(st.integers(0, 99), st.integers(2, 300), st.sampled_from([1e-12, 1, 1e9]), st.integers(0, 3))
def test_columns_ignore_units_and_stay_moderate(seed, size, unit, decimals):
    x = np.append([0, 1], np.random.default_rng(seed).lognormal(0, 2, size).round(decimals))
    plain, other = (columns_of(pd.DataFrame({"x": z})) for z in (x, unit * (x + 1000)))
    np.testing.assert_allclose(plain.T @ plain, other.T @ other, atol=1e-4 * len(x))
    np.testing.assert_allclose(plain[1:].mean(1), 0, atol=1e-6)
    assert (plain**2).mean(1).sum() < 3.001


@pytest.mark.parametrize("noise", [1, 1e-3, 0])
def test_the_scale_is_that_of_the_residuals(noise):
    y = 1e6 + 50 * COLUMNS["age"] + noise * Z
    y[0] = 1e9
    assert read(y, covariates=FRAME).preparation.scaling.scale == pytest.approx(
        noise or 6e-4, rel=0.25
    )


def test_a_large_table_has_the_same_gram_matrix():
    table, weights = RNG.normal(size=(5, 3072)).astype("f"), RNG.random(3072).astype("f")
    for by_row in (table.T, None):
        np.testing.assert_allclose(
            Columns(table, by_row).gram(weights), table * weights @ table.T, atol=0.02
        )
