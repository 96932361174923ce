"""Other libraries' objects are read as they are meant, or refused."""

import astropy.units as u
import numpy as np
import pandas as pd
import pint
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from astropy.table import QTable
from astropy.utils.masked import Masked
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import msm_jax as msm
from msm_jax._data.options import Options
from msm_jax._multivariate.data import reading
from tests.support import collection_of, quick_fit, read

RNG = np.random.default_rng(0)
X = RNG.random(100)
Y = np.sin(6 * X) + 0.2 * RNG.normal(size=100)
FRAME = pd.DataFrame({"x": X, "y": Y})
PINT = pint.UnitRegistry()
UNITS = {"astropy": (u.m, u.km, u.s), "pint": (PINT.m, PINT.km, PINT.s)}


def read_joint(table, missing="error"):
    return reading.read(table, missing, Options(), robust=True)


def on_rows(values, order=slice(None)):
    return xr.DataArray(values, {"row": np.arange(len(values))}, "row")[order]


@pytest.fixture(scope="module")
def regression():
    return quick_fit(FRAME.y, covariates=FRAME[["x"]], num_warmup=100, num_samples=20)


CONTAINERS = {
    "list": list,
    "masked": lambda values: np.ma.array(values, mask=False),
    "structured": lambda values: values.astype([("x", float)]),
    "pandas": pd.Series,
    "pandas, nullable": lambda values: pd.Series(values, dtype="Float64"),
    "pandas frame": lambda values: pd.DataFrame({"x": values}),
    "polars": pl.Series,
    "polars frame": lambda values: pl.DataFrame({"x": values}),
    "arrow": pa.array,
    "arrow, chunked": lambda values: pa.chunked_array([values[:7], values[7:]]),
    "xarray": on_rows,
    "astropy": lambda values: values * u.dimensionless_unscaled,
    "pint": lambda values: values * PINT.dimensionless,
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_is_the_same_at_every_entry_point(container, galaxy_fit, regression):
    whole = np.ceil(3 * X)
    entry_points = {
        "y": lambda c: read(c(Y)).lower,
        "intervals": lambda c: read(msm.Intervals(c(Y), c(Y + 1))).upper,
        "weights": lambda c: read(Y, weights=c(whole)).count,
        "sampling weights": lambda c: read(Y, sampling_weights=c(whole)).count,
        "groups": lambda c: read(Y, groups=c(whole)).group,
        "resolution": lambda c: read(Y, resolution=c(X)).width,
        "covariates": lambda c: read(Y, covariates=c(X)).covariates.table.values,
        "joint": lambda c: read_joint({"x": c(X), "y": c(Y)}).values,
        "study": lambda c: [data.lower for data in collection_of([c(X), c(Y)])],
        "pdf": lambda c: galaxy_fit.pdf(c(20 + Y[:9])),
        "band": lambda c: galaxy_fit.band(c(20 + Y[:9])),
        "quantile": lambda c: galaxy_fit.quantile(c(X[:9])),
        "at rows": lambda c: regression.cdf(c(Y[:9]), covariates=c(X[:9])),
    }
    for name, call in entry_points.items():
        np.testing.assert_array_equal(call(CONTAINERS[container]), call(np.asarray), name)


@pytest.mark.parametrize("name", ["logpdf", "cdf", "sf", "hazard", "pdf_draws", "band"])
def test_points_and_their_covariates_are_paired_by_label(regression, name):
    summary, few = getattr(regression, name), FRAME[:9]
    expected = summary(Y[:9], covariates=X[:9])
    np.testing.assert_equal(summary(few.y, covariates=few.sort_values("x")[["x"]]), expected)
    np.testing.assert_equal(
        summary(on_rows(Y[:9]), covariates=on_rows(X[:9], np.argsort(X[:9]))), expected
    )
    with pytest.raises(ValueError, match="lacks the label"):
        summary(few.y, covariates=FRAME[1:10])


def test_a_frame_of_one_column_is_a_column_and_an_array_broadcasts(regression):
    few = FRAME[:4]
    assert regression.logpdf(few[["y"]], covariates=few[["x"]]).shape == (4,)
    assert regression.logpdf(few[["y"]].to_numpy(), covariates=few[["x"]]).shape == (4, 4)


@given(st.permutations(range(100)))
def test_xarray_columns_are_aligned_in_every_fit(order):
    y, x = on_rows(Y), on_rows(X, order)
    np.testing.assert_array_equal(read(y, groups=x > 0.5).group, X > 0.5)
    np.testing.assert_array_equal(read_joint({"y": y, "x": x}).values, np.c_[Y, X])
    (each,) = collection_of([y], groups=x > 0.5)
    np.testing.assert_array_equal(each.group, X > 0.5)


@pytest.mark.parametrize(
    "hide",
    [
        lambda values, mask: Masked(values, mask=mask),
        lambda values, mask: Masked(values * u.m, mask=mask),
        lambda values, mask: pa.array(values, mask=mask),
        lambda values, mask: np.ma.array(values, mask=mask),
        lambda values, mask: np.ma.array(values.astype([("y", float)]), mask=mask),
        lambda values, mask: list(np.ma.array(values, mask=mask)),
    ],
    ids=["astropy", "astropy's quantity", "arrow", "numpy", "structured", "list"],
)
def test_hidden_values_are_never_used(hide, galaxy_fit):
    hidden = hide(np.where(X > 0.9, 999, Y), X > 0.9)
    calls = [
        lambda: read(hidden),
        lambda: read_joint({"x": X, "y": hidden}),
        lambda: msm.fit_many([X, hidden]),
    ]
    if not hasattr(hidden, "unit"):
        calls.append(lambda: galaxy_fit.pdf(hidden))
    for call in calls:
        with pytest.raises(ValueError, match=f"{np.sum(X > 0.9)} missing"):
            call()
    kept = read_joint({"x": X, "y": hidden}, "integrate").values
    np.testing.assert_array_equal(np.isnan(kept[:, 1]), X > 0.9)
    kept = read(X, covariates=hidden).covariates.table.values
    np.testing.assert_array_equal(np.isnan(kept[:, 0]), X > 0.9)


@pytest.mark.parametrize("library", UNITS)
def test_units_are_converted_or_refused(library, tmp_path):
    metre, kilometre, second = UNITS[library]
    quick_fit(500 * X * metre).save(tmp_path / "fit.npz")
    post = msm.load(tmp_path / "fit.npz")
    assert post.cdf(0.25 * kilometre) == post.cdf(250 * metre) == post.cdf(250)
    with pytest.raises(ValueError, match="cannot be converted"):
        post.cdf(250 * second)
    data = read(500 * X * metre, bounds=(0, 0.6 * kilometre), resolution=0.002 * kilometre)
    assert (data.preparation.bounds, data.resolution) == ((0, 600), 2)
    ends = msm.Intervals(X * metre, (X + 1) / 1000 * kilometre)
    np.testing.assert_allclose(ends.upper, X + 1)
    table = read_joint({"far": X * metre, "long": Y * second})
    np.testing.assert_allclose(table.match({"far": 1 * kilometre, "long": 2 * second}), [1000, 2])


@pytest.mark.parametrize(
    ("percent", "one"),
    [(u.percent, u.dimensionless_unscaled), (PINT.percent, PINT.dimensionless)],
    ids=list(UNITS),
)
def test_a_share_is_converted_to_percent(percent, one):
    post = quick_fit(100 * X * percent)
    assert post.cdf(0.25 * one) == post.cdf(25)


def test_a_unit_that_the_fit_cannot_know_is_not_ignored(galaxy_fit):
    with pytest.warns(UserWarning, match="the data had no unit"):
        galaxy_fit.pdf(20 * u.km)


def test_a_study_keeps_the_unit_of_its_rows():
    studied = collection_of(np.stack([X, Y]) * u.m)
    assert [data.unit for data in studied] == ["m", "m"]


@pytest.mark.parametrize("dtype", ["float16", "float32", "float64"])
def test_dependent_columns_are_refused_in_any_precision(dtype):
    shares = np.random.default_rng(0).dirichlet([2, 3, 4], 200).astype(dtype)
    with pytest.raises(ValueError, match="linear function"):
        read_joint(shares)
    assert read_joint(shares[:, :2]).values.shape == (200, 2)


@pytest.mark.parametrize("form", ["{:.6g}", "{:.4f}"])
def test_shares_that_sum_to_100_as_printed_are_refused(form):
    shares = 100 * np.random.default_rng(0).dirichlet([2, 3, 4], 200)
    with pytest.raises(ValueError, match="linear function"):
        read_joint(np.vectorize(form.format)(shares).astype(float))


@pytest.mark.parametrize("kind", [pa.table, pl.DataFrame, QTable, xr.Dataset])
def test_every_kind_of_table_gives_the_same_covariates(kind):
    columns = {"x": X, "town": np.where(Y > 0, "Ayr", "Ely")}
    expected = read(Y, covariates=columns).covariates.table
    if kind is xr.Dataset:
        columns = {name: on_rows(values) for name, values in columns.items()}
    found = read(Y, covariates=kind(columns)).covariates.table
    assert found.covariates == expected.covariates
    np.testing.assert_array_equal(found.values, expected.values)


@pytest.mark.parametrize(
    ("column", "categories"),
    [
        (pa.array((X > 0.5) * 7).dictionary_encode(), (0, 7)),
        (np.where(X > 0.5, "b", "a").astype(np.dtypes.StringDType()), ("a", "b")),
        (pd.cut(FRAME.x, [0, 0.5, 1]), (pd.Interval(0, 0.5), pd.Interval(0.5, 1))),
    ],
)
def test_categories_stay_categories(column, categories):
    (covariate,) = read(Y, covariates=column).covariates.table.covariates
    assert covariate.categories == read(Y, groups=column).labels == categories


def test_a_sparse_matrix_is_refused_as_such():
    with pytest.raises(TypeError, match=r"sparse matrix.*toarray"):
        read(Y, covariates=sparse.csr_array(X[:, None]))


def test_plots_name_their_columns(regression, tmp_path, figures):
    regression.save(tmp_path / "fit.npz")
    axes = np.ravel(msm.load(tmp_path / "fit.npz").plot())[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("x", "y")
    depth = on_rows(Y).rename("depth").assign_attrs(units="m")
    assert quick_fit(depth).plot().get_xlabel() == "depth (m)"
