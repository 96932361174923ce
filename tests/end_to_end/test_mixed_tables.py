"""`fit_joint` on a table with categories, booleans, counts, zeros and gaps."""

import itertools

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import msm_jax as msm
from msm_jax._data.options import Options
from msm_jax._multivariate.data import reading
from msm_jax._multivariate.posterior import synthesis
from tests.support import UNMIXED

TOWNS = ["Ayr", "Ely", "Rye"]


def people(size, seed=0):
    """The towns' mean ages are not in the order of their names."""
    rng = np.random.default_rng(seed)
    town = rng.choice(3, size)
    age = np.round(rng.normal(np.array([45, 30, 60])[town], 6)).astype(int)
    return pd.DataFrame(
        {
            "age": age,
            "town": pd.Categorical.from_codes(town, [*TOWNS, "York"]),
            "owner": rng.logistic(size=size) < (age - 45) / 5,
            "children": rng.binomial(4, np.clip(age / 100, 0, 1)),
            "savings": np.where(rng.uniform(size=size) < 0.3, 0, rng.lognormal(age / 20, 0.5)),
        }
    )


TABLE = people(250)


def read(table, **options):
    return reading.read(table, "integrate", Options(**options), robust=True)


def test_which_columns_are_discrete():
    assert read(TABLE).discrete.tolist() == [False, True, True, True, False]
    assert not read(TABLE.assign(children=TABLE.children + 1000)).discrete[3]
    assert not read(TABLE, resolution={"children": 1}).discrete[3]
    assert np.argsort(read(TABLE).variables[1].thresholds)[1] == TOWNS.index("Ayr")


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_rows_go_back_into_the_kind_of_frame_that_they_came_in(convert):
    ranks = pd.Categorical(TABLE.town, TOWNS[::-1], ordered=True)
    table = convert(TABLE.assign(text=TABLE.town.astype(str)[::-1].to_numpy(), rank=ranks))
    found = read(table)
    again = synthesis.as_frame(found, found.values)
    assert type(again) is type(table)
    np.testing.assert_array_equal(read(again).values, found.values)
    assert [x.column_type for x in read(again).variables] == [
        x.column_type for x in found.variables
    ]


def test_weights_are_repeated_rows():
    weights = np.arange(250) % 3
    counted, repeated = read(TABLE, weights=weights), read(TABLE.loc[TABLE.index.repeat(weights)])
    np.testing.assert_array_equal(counted.middles, repeated.middles)
    with pytest.raises(ValueError, match="249 entries but table has 250"):
        read(TABLE, weights=weights[1:])


def test_sampling_weights_keep_the_weighted_shares():
    weights = np.where(TABLE.owner, 4.0, 1.0)
    found = read(TABLE, sampling_weights=pd.Series(weights)[::-1])
    assert len(found.values) == round(weights.sum() ** 2 / (weights**2).sum())
    assert found.values[:, 2].mean() == pytest.approx(
        np.average(TABLE.owner, weights=weights), abs=0.015
    )
    assert found.variables[4].preparation.atoms == (0,)


@pytest.fixture(scope="module")
def joint():
    gaps = (np.random.default_rng(1).uniform(size=TABLE.shape) < 0.1) & [0, 1, 0, 0, 1]
    options = {"num_chains": 2, "num_warmup": 500, "num_samples": 50, "thinning": 8}
    return msm.fit_joint(TABLE.mask(gaps > 0), missing="integrate", progress_bar=False, **options)


@UNMIXED
@pytest.mark.slow
class TestTheFit:
    def test_a_synthetic_table_is_like_the_real_one(self, joint):
        drawn, fresh = joint.sample(0, 4000), people(4000, 2)
        pd.testing.assert_series_equal(drawn.dtypes, TABLE.dtypes)
        assert drawn.savings.min() == 0
        assert drawn.children.between(0, 4).all()

        def summary(table):
            shares = table.assign(
                savings=table.savings == 0, age=table.age / 30, children=table.children / 4
            )
            return shares.groupby("town", observed=True).mean()

        np.testing.assert_allclose(summary(drawn), summary(fresh), atol=0.13)

    def test_the_chances_of_all_the_levels_sum_to_one_and_match_the_draws(self, joint):
        names = ["town", "owner", "children"]
        rows = pd.DataFrame(itertools.product(TOWNS, [False, True], range(5)), columns=names)
        chances, drawn = joint.marginal(names).pdf(rows), joint.sample(1, 40_000)
        assert chances.sum() == pytest.approx(1, abs=0.005)
        shares = drawn.groupby(names, observed=False).size().reindex(rows).to_numpy() / 40_000
        np.testing.assert_allclose(chances, shares, atol=0.007)

    def test_conditionals_on_levels_and_of_levels(self, joint):
        means = [joint.conditional("age", {"town": town}).mean() for town in TOWNS]
        np.testing.assert_allclose(means, [45, 30, 60], atol=3)
        assert joint.conditional("owner", {"age": 60, "town": "Rye"}).pdf(1) > 0.85
        assert joint.marginal("town").atoms().probabilities == pytest.approx([1 / 3] * 3, abs=0.1)
        with pytest.raises(ValueError, match="'York', which the fit has not seen"):
            joint.conditional("age", {"town": "York"})

    def test_impute_fills_every_gap_and_nothing_else(self, joint):
        true = people(200, 3).assign(note="kept").set_axis(range(200, 0, -1))
        table = true.assign(
            town=true.town.mask(true.index % 2 == 0), age=true.age.mask(true.index % 2 == 1)
        )
        for seed, least in ((None, 0.75), (0, 0.6)):
            filled = joint.impute(table, seed)
            pd.testing.assert_frame_equal(filled.mask(table.isna()), table.mask(table.isna()))
            assert not filled.isna().any().any()
            assert np.all(filled.age % 1 == 0)
            assert np.mean((filled.town == true.town)[table.town.isna()]) > least
            assert np.std((filled.age - true.age)[table.age.isna()]) < (
                6.5 if seed is None else 9.5
            )
        assert not joint.impute(table, 0).equals(joint.impute(table, 1))
        assert (
            joint.impute(pl.from_pandas(table))
            .to_pandas()
            .age.equals(joint.impute(table).age.reset_index(drop=True))
        )

    def test_it_is_saved_whole(self, joint, tmp_path):
        joint.save(tmp_path / "joint.npz")
        loaded = msm.load(tmp_path / "joint.npz")
        pd.testing.assert_frame_equal(loaded.sample(0, 50), joint.sample(0, 50))
        np.testing.assert_array_equal(loaded.logpdf(TABLE[:5]), joint.logpdf(TABLE[:5]))

    def test_a_later_count_past_the_greatest_has_some_chance(self, joint):
        logs = joint.logpdf(TABLE[:3].assign(children=[4, 6, 2.5]))
        assert -np.inf == logs[2] < logs[1] < logs[0]

    def test_its_plot_names_the_categories(self, joint, figures):
        ax = joint.marginal(["town", "age"]).plot()
        assert [x.get_text() for x in ax.get_xticklabels()] == TOWNS
