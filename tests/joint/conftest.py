import numpy as np
import pandas as pd
import pytest

import msm_jax as msm


@pytest.fixture(scope="session")
def people():
    """Two humps, with one column rounded, one in tiny units, and one with gaps."""
    rng = np.random.default_rng(0)
    tall = rng.random(300) < 0.35
    height = 160 + 30 * tall + rng.normal(0, 5, 300)
    weight = 60 + 0.6 * (height - 160) + rng.normal(0, 4, 300)
    dose = (3 - 2.0 * tall + rng.normal(0, 0.4, 300)) * 1e-10
    # Missing at random, but not completely: the heavier are weighed less often.
    weight[rng.random(300) < np.where(tall, 0.6, 0.1)] = np.nan
    table = pd.DataFrame({"height": np.round(height), "weight": weight, "dose": dose})
    return table, tall


@pytest.fixture(scope="session")
def joint(people):
    options = {"num_samples": 200, "thinning": 20, "progress_bar": False}
    return msm.fit_joint(people[0], missing="integrate", **options)
