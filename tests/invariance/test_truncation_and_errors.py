"""Geweke's test of the sweep for truncated rows, and for readings with errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from msm_jax._model import errors, kernels
from msm_jax._model.errors import Errors
from msm_jax._numerics import variates
from msm_jax._numerics.special import normal_log_mass
from msm_jax.gibbs import _sweep
from msm_jax.gibbs._moves import Moves
from msm_jax.gibbs._observations import Binned, Noisy, Spans, Windowed, noisy
from msm_jax.gibbs._parts import Parts
from tests.invariance.geweke import BOUNDS, FIXED, LIMIT, Experiment, draw_values, with_planted

pytestmark = pytest.mark.slow

WINDOWS = np.float32([[-np.inf, -1, 0, 0.5, -np.inf, -0.8], [np.inf, np.inf, np.inf, np.inf, 0, 1]])
SDS = np.float32(np.geomspace(0.4, 2, 24))


def check(monkeypatch, observe, moves, bugs, **kind):
    def move(seed, state, parts, _):
        first = state._replace(sweeps=jnp.int32(0))
        return _sweep.sweep(seed, first, parts, FIXED, moves, jnp.array(False))[0]

    planted = with_planted(monkeypatch, move, bugs.values())
    experiment = Experiment(planted, FIXED, observe=observe, hmc=bool(moves.marginal_hmc), **kind)
    assert experiment.geweke_z() < LIMIT
    for number, name in enumerate(bugs, 1):
        assert experiment.geweke_catches(number), name


def test_truncated_and_censored_rows(monkeypatch):
    """Two rows come through each window, and those above 1.2 are censored there."""
    low, high = np.tile(WINDOWS, 2)

    def observe(key, state):
        keys, sds = jax.random.split(key), jnp.sqrt(state.variances)
        inside = normal_log_mass(low[:, None], high[:, None], state.locations, sds)
        nodes = jax.random.categorical(keys[0], state.log_weights[0] + inside)
        own = state.locations[nodes], sds[nodes], jnp.asarray(low), jnp.asarray(high)
        values, ones = variates.truncated_normal(variates.seed_from(keys[1]), *own), 0 * nodes + 1
        spans = Spans(jnp.minimum(values, 1.2), jnp.where(values > 1.2, jnp.inf, values), ones)
        windows = Binned(Spans(*jnp.asarray(WINDOWS), 2 * ones[:6]), 0 * ones[:6])
        rows = Windowed(Binned(spans, 0 * ones), windows, jnp.array([-jnp.inf, jnp.inf]))
        return Parts.choose(rows), None

    bugs = {
        "none is missed": (Windowed, "draw_missed", lambda x, *_: 0 * x),
        "the windows are not in the test": (
            Windowed,
            "log_ratio",
            lambda _, rows, *args: rows.seen.log_ratio(*args),
        ),
    }
    monkeypatch.setattr(_sweep, "FEWEST_PROPOSALS", 16)
    check(monkeypatch, observe, Moves(birth_death=4, marginal_hmc=1), bugs)


def readings_of(key, state, groups, bounds=None):
    keys = jax.random.split(key)
    values = draw_values(keys[0], state, groups, bounds)[0]
    values += SDS * jax.random.normal(keys[1], SDS.shape)
    known = Errors(jnp.asarray(SDS), bounds and jnp.array(bounds))
    return Spans(values, values, jnp.ones_like(groups), known)


def test_listed_readings_in_groups(monkeypatch):
    groups = jnp.arange(len(SDS), dtype=jnp.int32) % 2

    def observe(key, state):
        return Parts.choose(Noisy(readings_of(key, state, groups), groups), 2), None

    bugs = {
        "the readings are taken as true": (Errors, "draw_true", lambda _, *args: args[-1]),
        "values are stretched too far": (noisy, "_line", lambda x, *_: x.at[3].add(x[4] / 2)),
    }
    check(monkeypatch, observe, Moves(), bugs, num_groups=2)


def test_counted_readings_of_bounded_values(monkeypatch):
    groups, family = jnp.zeros(len(SDS), jnp.int32), kernels.choose(jnp.array(BOUNDS))

    def observe(key, state):
        rows = Binned(readings_of(key, state, groups, BOUNDS), groups)
        return Parts.choose(rows, 1, family), None

    bugs = {"true values may pass the bounds": (errors, "normal_log_mass", lambda x, *_: 0 * x)}
    monkeypatch.setattr(_sweep, "FEWEST_PROPOSALS", 16)
    check(monkeypatch, observe, Moves(birth_death=4), bugs)
