"""What is accepted as what, and what is refused before anything compiles."""

import datetime
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import msm_jax as msm
from msm_jax._inference import runner
from tests.support import Z, read

INTS = [3, 1, 4, 15, 9, 2]


@pytest.fixture(autouse=True)
def nothing_runs(monkeypatch):
    monkeypatch.setattr(
        runner, "run", lambda *_: pytest.fail("The input should have been refused.")
    )


@pytest.mark.parametrize(
    "convert",
    [
        list,
        tuple,
        np.array,
        jnp.array,
        pd.Series,
        pl.Series,
        pd.DataFrame,
        pl.DataFrame,
        np.ma.array,
        lambda x: pd.Series(x, dtype="Int64"),
        lambda x: pd.Series(x, dtype="Float32", index=x),
        lambda x: np.array(x, np.uint8)[:, None],
        lambda x: np.array(x, object),
        lambda x: [Decimal(v) for v in x],
    ],
)
def test_every_container_gives_the_same_data(convert):
    data, clean = (read(y) for y in (convert(INTS), np.array(INTS, float)))
    np.testing.assert_array_equal(data.lower, clean.lower)
    assert data.preparation == clean.preparation


def test_traced_values_are_refused_with_the_alternatives():
    with pytest.raises(TypeError, match=r"outside jit.*fit_many"):
        jax.vmap(msm.fit)(jnp.ones((2, 5)))


def test_the_callers_array_is_neither_changed_nor_shared():
    y = Z.copy()
    data = read(y)
    np.testing.assert_array_equal(y, Z)
    assert not np.shares_memory(data.lower, y)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([], "two distinct values"),
        ([1.0], "two distinct values"),
        (2.0, "two distinct values"),
        ([0.1] * 3, "all 3 values equal 0.1"),
        ([1, np.nan, 2, np.nan], "2 missing .* position 1"),
        ([1, 2, None], "1 missing .* position 2"),
        (pd.Series([1, pd.NA, 2], dtype="Int64"), "1 missing .* position 1"),
        (pl.Series([1, None, 2]), "1 missing .* position 1"),
        (np.ma.masked_equal(INTS, 4), "1 missing .* position 2"),
        ([1, 2, -np.inf], "1 infinite .* position 2"),
        (["1", "2"], "strings.*to_numeric"),
        (pd.Series(["1", "2"]), "strings.*to_numeric"),
        (pd.date_range("2020", periods=3), "dates.*convert"),
        ([datetime.date(2020, 1, 1)] * 2, "dates.*convert"),
        ([1j, 2], "complex.*real"),
        ([True, False], "booleans"),
        (np.ones((5, 2)), "fit_many"),
        (pd.DataFrame({"value": [1, 2], "name": ["a", "b"]}), "Select a column"),
        ([[1, 2], [3]], "fit_many"),
        ((x for x in INTS), "generator"),
        ([*Z, 1e30], "code for a missing value"),
    ],
)
def test_bad_values(y, message):
    with pytest.raises((ValueError, TypeError), match=f"^y .*{message}"):
        msm.fit(y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [1, -1, 1, 1, 1, 1]}, "weights has 1 negative"),
        ({"weights": [0.5] * 6}, "weights has 6 fractional.*sampling_weights="),
        ({"sampling_weights": [1, 0, 1, 1, 1, 1]}, "sampling_weights has 1 zero or negative"),
        ({"sampling_weights": [1, np.nan, 1, 1, 1, 1]}, "sampling_weights has 1 missing"),
        ({"sampling_weights": [1, 2]}, "sampling_weights has 2 entries"),
        ({"sampling_weights": [1e9, 1, 1, 1, 1, 1]}, "nearly all the sampling_weights"),
        ({"resolution": [1, 2]}, "resolution has 2 entries"),
        ({"resolution": [1, 1, 1, 1, 1, -1]}, "resolution has 1 negative"),
        ({"weights": [1, 2]}, "weights has 2 entries"),
        ({"weights": [0] * 6}, "two distinct values"),
        ({"weights": [10**9] * 6}, "weights sum to"),
        ({"groups": list("ab")}, "groups has 2 entries"),
        ({"groups": [*"aabbc", None]}, "groups has 1 missing .* position 5"),
        ({"groups": pd.Categorical([*"aabbc", None])}, "groups has 1 missing"),
        ({"groups": [1, 1, 2, 2, np.nan, 3]}, "groups has 1 missing"),
        ({"groups": "site"}, "one label for each value"),
        ({"groups": [object()] * 6}, "a saved fit could not keep"),
        ({"bounds": (2, None)}, "y has 1 out-of-bounds .* position 1"),
        ({"bounds": (1, 0)}, "lower end below"),
        ({"bounds": 0}, "bounds must be 'auto', None or a pair"),
        ({"resolution": -1}, "resolution must be"),
        ({"num_samples": 0}, "num_samples must be at least 1"),
        ({"num_chains": 0}, "num_chains must be at least 1"),
        ({"num_warmup": 1.5}, "num_warmup must be an int"),
        ({"num_samples": 10**7}, r"10,000,000 draws .* GB.*Lower num_samples"),
        ({"seed": 0.5}, "seed must be an int or one JAX key"),
        ({"prior": "paper"}, "prior must be an msm.Prior"),
        ({"prior": msm.Prior(alpha=[1.0, 2.0])}, "fit_many"),
        ({"method": "nuts"}, "method must be one of"),
        ({"method": "svi", "groups": list("aabbcc")}, "method='svi' cannot fit groups"),
        ({"allocation": "slice", "resolution": 1}, "allocation='slice' needs exact values"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        msm.fit(INTS, **options)


@pytest.mark.parametrize(
    ("lower", "upper", "message"),
    [
        ([1, 2], [0, 3], "too small"),
        ([1], [2, 3], "one of each"),
        ([np.inf], [np.inf], "finite end"),
        ([1], [None], "missing"),
    ],
)
def test_bad_intervals(lower, upper, message):
    with pytest.raises(ValueError, match=message):
        msm.Intervals(lower, upper)


@pytest.mark.parametrize(
    ("groups", "labels"),
    [
        (list("bbaacc"), ("a", "b", "c")),
        (np.array([70, 70, -1, 5, 5, 5]), (-1, 5, 70)),
        (jnp.array([1, 0] * 3), (0, 1)),
        (pl.Series(list("bbaacc"), dtype=pl.Categorical), ("a", "b", "c")),
        (
            pd.Series(pd.Categorical(["low", "high"] * 3, ["low", "unused", "high"])),
            ("low", "high"),
        ),
        (["1", 1, "1", 1, (2, "x"), 1], ("1", 1, (2, "x"))),
        (np.array(["2020-01-02"] * 6, "M8[D]"), (datetime.date(2020, 1, 2),)),
    ],
)
def test_group_labels_are_kept(groups, labels):
    data = read(INTS, groups=groups)
    assert data.labels == labels
    assert [type(label) for label in data.labels] == [type(label) for label in labels]
    assert [data.labels[code] for code in data.group] == list(groups)
