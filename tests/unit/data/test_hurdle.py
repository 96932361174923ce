"""The chances of point masses have honest intervals, although their posterior is approximate."""

import numpy as np
import pytest
from scipy.special import expit

import msm_jax as msm
from msm_jax._data import masses
from msm_jax._regression.data.dataset import draw_hurdle
from msm_jax._regression.model import hurdle
from tests.support import read

REPLICATES = 40


def assert_covers(covered):
    """Of 90% intervals, within three standard errors."""
    assert np.mean(covered) > 0.9 - 3 * np.sqrt(0.09 / REPLICATES)


@pytest.mark.slow
def test_the_hurdles_intervals_cover():
    rng, covered, widths = np.random.default_rng(0), [], []
    for _ in range(REPLICATES):
        x = rng.uniform(-2, 2, 200)
        truth = expit(x - 0.5)
        data = read(np.where(rng.random(200) < truth, 0, rng.gamma(3, size=200)), covariates=x)
        drawn = hurdle.chances(draw_hurdle(data, rng, 300), data.covariates.columns())[..., 0]
        lower, upper = np.quantile(drawn, [0.05, 0.95], 0)
        covered.append(np.mean((lower < truth) & (truth < upper)))
        widths.append(np.mean(upper - lower))
    assert_covers(covered)
    assert np.mean(widths) < 0.25


def test_the_interval_of_a_mass_covers_under_censoring():
    rng, covered = np.random.default_rng(1), []
    for _ in range(REPLICATES):
        y, end = np.where(rng.random(200) < 0.3, 2, rng.gamma(3, size=200)), rng.uniform(0, 6, 200)
        seen = msm.Intervals(np.minimum(y, end), np.where(y < end, y, np.inf))
        lower, upper = np.quantile(
            masses.draw_chances(read(seen, atoms=[2]), rng, 300), [0.05, 0.95]
        )
        covered.append(lower < 0.3 < upper)
    assert_covers(covered)
