"""The completions of missing covariates, and sampling weights beside covariates."""

import numpy as np
import pandas as pd
import pytest

from tests.support import read

RNG = np.random.default_rng(0)
X = RNG.normal(size=600)
TABLE = pd.DataFrame(
    {"x": X, "near": X + RNG.normal(0, 0.3, 600), "sign": np.where(X > 0, "up", "down")}
)


def test_completions_follow_the_rest_of_the_row():
    table = TABLE.mask(np.random.default_rng(1).uniform(size=TABLE.shape) < 0.2)
    found = read(X, covariates=table).covariates
    rows = np.array([[1.0, np.nan, 1], [np.nan, -1.0, np.nan], [0.5, 0.5, 1]])
    completed = found.completed(rows, 64)
    assert completed[:, 0, 1].mean() == pytest.approx(1, abs=0.12)
    assert completed[:, 0, 1].std() == pytest.approx(0.3, abs=0.08)
    assert np.mean(completed[:, 1, 2] == 0) > 0.8
    assert np.all(completed[:, 2] == rows[2])
    np.testing.assert_array_equal(found.completed(rows[:1], 64), completed[:, :1])


def test_a_column_of_nothing_but_gaps_is_refused():
    with pytest.raises(ValueError, match="'x' has only missing values"):
        read(X, covariates=TABLE.assign(x=np.nan))


def test_weights_that_the_covariates_explain_cost_no_rows():
    y, weights = X + RNG.normal(size=600), np.where(X > 0, 9.0, 1.0)
    assert read(y, sampling_weights=weights).weight.sum() < 400
    assert read(y, covariates=TABLE, sampling_weights=weights).weight.sum() > 590
