import pickle
import subprocess
import sys

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import msm_jax as msm
from benchmarks.estimator_checks import BRIEF
from msm_jax.estimators import MSMDensity, MSMRegressor
from tests.support import UNMIXED, Z, quick_fit

pytestmark = UNMIXED

SHORT = {"num_chains": 2, "num_warmup": 300, "num_samples": 250, "random_state": 0}
TABLE = pd.DataFrame({"x": np.random.default_rng(1).random(100)})
Y = np.sin(6 * TABLE.x) + 0.2 * Z[:100]


@pytest.fixture(scope="module")
def regressor():
    return MSMRegressor(**SHORT).fit(TABLE, Y)


def test_a_density_repeats_fit():
    density = clone(MSMDensity(**SHORT)).fit(Z[:, None])
    logs = quick_fit(Z).logpdf(Z[:5])
    np.testing.assert_array_equal(density.score_samples(Z[:5, None]), logs)
    assert pickle.loads(pickle.dumps(density)).score(Z[:5, None]) == logs.mean()
    assert density.sample(7).shape == (7, 1) and isinstance(density.posterior_, msm.Posterior)


def test_a_density_is_cross_validated_in_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), MSMDensity(**SHORT))
    scores = cross_val_score(pipeline, 50 + 9 * Z[:, None], cv=2)
    np.testing.assert_allclose(scores, stats.norm.logpdf(Z / Z.std()).mean(), atol=0.15)


@pytest.mark.slow
def test_a_regressor_gives_the_mean_quantiles_and_density(regressor):
    few, post = TABLE[:4], regressor.posterior_
    draws = post.sample(0, 20_000, covariates=few)
    np.testing.assert_allclose(regressor.predict(few), draws.mean(0), atol=0.02)
    quantiles = regressor.predict_quantiles(few, [0.1, 0.5, 0.9])
    np.testing.assert_allclose(post.cdf(quantiles.T, covariates=few).T, [[0.1, 0.5, 0.9]] * 4, 1e-3)
    np.testing.assert_array_equal(
        regressor.log_density(few, Y[:4]), post.logpdf(Y[:4], covariates=few)
    )
    assert regressor.score(TABLE, Y) > 0.85


@pytest.mark.slow
def test_a_regressor_pairs_rows_by_position(regressor):
    relabelled = Y.set_axis(Y.index[::-1])
    other = MSMRegressor(**SHORT).fit(TABLE, relabelled)
    np.testing.assert_array_equal(other.predict(TABLE), regressor.predict(TABLE))
    np.testing.assert_array_equal(
        regressor.log_density(TABLE, relabelled), regressor.log_density(TABLE, Y)
    )


def test_an_estimator_reads_units_and_masks_as_fit_does():
    density = MSMDensity(**SHORT).fit(Z[:, None] * u.m)
    assert density.score([[0.001]] * u.km) == density.score([[1.0]])
    hidden = np.ma.masked_greater(Z, 1)
    for estimator, arguments in [
        (MSMDensity(), [hidden[:, None]]),
        (MSMRegressor(), [Z[:, None], hidden]),
    ]:
        with pytest.raises(ValueError, match="missing"):
            estimator.fit(*arguments)


@pytest.mark.slow
def test_a_regressor_knows_its_columns(regressor):
    assert list(regressor.feature_names_in_) == ["x"]
    with pytest.raises(ValueError, match="feature names should match"):
        regressor.predict(TABLE.rename(columns={"x": "z"}))


@pytest.mark.slow
def test_a_grid_search_runs_in_two_processes():
    search = GridSearchCV(MSMDensity(**SHORT), {"bounds": [None, (0, None)]}, cv=2, n_jobs=2)
    assert search.fit(Z[:, None] ** 2).best_params_ == {"bounds": (0, None)}


WITHOUT_SKLEARN = """
import sys
sys.modules["sklearn"] = None
import msm_jax
import msm_jax.estimators
"""


def test_scikit_learn_is_an_extra():
    done = subprocess.run([sys.executable, "-c", WITHOUT_SKLEARN], capture_output=True, text=True)
    assert "line 5" in done.stderr and "msm-jax[sklearn]" in done.stderr.splitlines()[-1]


@pytest.mark.slow
@parametrize_with_checks(BRIEF, legacy=False)
def test_scikit_learn_s_checks_of_its_interface(estimator, check):
    """`benchmarks.estimator_checks` runs the rest, which compile for many more shapes."""
    check(estimator)
