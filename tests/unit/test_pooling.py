"""When a default fit gives up on its chains, and how its short runs share the draws."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import msm_jax as msm
from msm_jax._inference import pooling, stopping
from msm_jax._inference.chains import Stage
from msm_jax._inference.pooling import USUAL_RUN
from msm_jax._inference.stopping import Goal
from tests.lowering import planned
from tests.support import Z

SHAPE = 4, 1000
TABLE = Goal(250, 32, False, USUAL_RUN)


def after(goal, thinning, r_hat, ess):
    found = msm.Diagnostics(("density",), np.zeros(1), *np.array([[r_hat], [ess], [ess]]))
    step = stopping.next_stage(goal, Stage(500, 1000, thinning), SHAPE, found, np.inf)
    return "stop" if step is None else "pool" if step[0].is_pooled else "extend"


@pytest.mark.parametrize(
    ("thinning", "r_hat", "ess", "table", "column"),
    [
        (1, 1.01, 400, "stop", "stop"),
        (1, 1.3, 10, "extend", "extend"),
        (4, 1.3, 10, "pool", "extend"),
        (32, 1.02, 220, "stop", "stop"),
        (32, 1.02, 150, "pool", "stop"),
        (32, 1.07, 220, "pool", "extend"),
    ],
)
def test_only_poor_chains_with_no_hope_are_given_up(thinning, r_hat, ess, table, column):
    assert after(TABLE, thinning, r_hat, ess) == table
    assert after(TABLE._replace(short_run=None), thinning, r_hat, ess) == column


@pytest.mark.parametrize("option", ["min_ess", "max_seconds", "num_samples", "thinning"])
def test_a_length_or_a_goal_of_the_user_keeps_the_chains_exact(option):
    groups = np.arange(len(Z)) % 2
    assert planned(Z, groups=groups)[0].goal.short_run and not planned(Z)[0].goal.short_run
    goal = planned(Z, groups=groups, **{option: 100})[0].goal
    assert goal is None or goal.short_run is None


@given(st.integers(1, 300), st.sampled_from([250, 500, 1000]), st.floats(1.01, 10))
def test_a_pool_grows_to_its_limit_with_an_equal_share_for_each_run(chains, draws, shortfall):
    stage = pooling.first_stage(USUAL_RUN, chains, draws)
    owners = np.arange(draws) * len(stage.runs) // draws
    assert stage.is_pooled and pooling.extension(USUAL_RUN, stage, (chains, draws), 1.0) is None
    while step := pooling.extension(USUAL_RUN, stage, (chains, draws), shortfall):
        stage, kept = step
        new = np.arange(stage.num_samples) * len(stage.runs) // stage.num_samples
        owners = np.append(owners[kept], stage.runs.start + new)
        assert len(owners) == draws and stage.num_samples >= len(stage.runs)
    shares = np.bincount(owners) / draws
    assert len(shares) == stage.runs.stop >= min(pooling.MOST_RUNS // chains, draws // 2)
    # The pool is worth nearly as many equal runs.
    assert 1 / (shares**2).sum() > 0.65 * len(shares)
