"""Every move and every extension of the sweep keeps the posterior, and a planted bug is caught.

A bug is planted behind a traced switch, so that the true code (switch 0) and its faulty versions
share one compilation.
"""

import jax.numpy as jnp
import pytest

from msm_jax import _prior, _tree
from msm_jax.gibbs import (
    _allocation,
    _clusters,
    _conjugate,
    _hyperparameters,
    _proposals,
    _reseat,
    _sweep,
    _trades,
)
from tests.gibbs.joint import BOUNDS, FIXED, LEARNED, LIMIT, Experiment, with_planted

pytestmark = pytest.mark.slow

BUGS = {
    "stoppers counted as passing": (_conjugate, "branch_counts", lambda x, *_: x.at[1].add(x[0])),
    "no rejection step": (_allocation, "_positions_of", lambda x, *_: (x[0], 0 * x[1])),
    "slice ignores the values": (_allocation, "by_slice", lambda x, *_: jnp.roll(x, 1)),
    "reseating ignores the sticks": (_reseat, "_seating_scores", lambda x, *_: 0 * x),
    "alpha sees stoppers pass": (
        _hyperparameters,
        "branch_counts",
        lambda x, *_: x.at[1].add(x[0]),
    ),
    "alpha sees counts doubled": (_hyperparameters, "branch_counts", lambda x, *_: 2 * x),
    "truncation ignored": (_clusters, "truncate", lambda x, *_: (x[0], 0 * x[1])),
    "spans flattened": (_clusters, "span_log_kernels", lambda x, *_: x / 2),
    # As if the walk's ratio lacked its factor of `stretch`.
    "walk's ratio": (_clusters.Clusters, "log_likelihood", lambda x, *args: x - jnp.log(args[-1])),
    "groups pooled": (_conjugate, "branch_counts", lambda x, *_: x + x[:, ::-1]),
    "trades ignore the sticks": (_proposals, "_weights_log_ratio", lambda x, *_: 0 * x),
    "birth density halved": (_proposals, "_newborn_log_density", lambda x, *_: x - 0.7),
    "trades see no data": (_trades, "_exact_log_ratio", lambda x, *_: 0 * x),
}


def with_bugs(monkeypatch, move, names):
    return with_planted(monkeypatch, move, [BUGS[name] for name in names])


def sweep_of(prior, allocation="auto", reseats=True, trades=False):
    method = _sweep.Method(allocation, reseats, trades)

    def move(seed, state, data, nodes):
        # At sweep 0 all the periodic moves are due.
        state = state._replace(sweeps=jnp.int32(0), nodes=nodes if allocation == "slice" else None)
        return _sweep.sweep(seed, state, data, prior, method, jnp.array(False))[0]._replace(
            nodes=None
        )

    return move


DEFAULT_BUGS = ["no rejection step", "reseating ignores the sticks", "alpha sees stoppers pass"]
SCENARIOS = {
    "paper": (
        FIXED,
        {"allocation": "direct", "reseats": False},
        {},
        ["stoppers counted as passing"],
    ),
    "default": (LEARNED, {"allocation": "binned", "trades": True}, {"size": 12}, DEFAULT_BUGS),
    "groups": (FIXED, {}, {"num_groups": 2}, ["groups pooled"]),
    "bounds": (FIXED, {}, {"bounds": BOUNDS}, ["truncation ignored", "walk's ratio"]),
    "censoring": (FIXED, {}, {"censored": True}, ["spans flattened"]),
    "counts": (FIXED, {}, {"tallied": True}, ["spans flattened"]),
    "combined": (LEARNED, {}, {"num_groups": 2, "bounds": BOUNDS, "censored": True}, []),
}


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_sweep(monkeypatch, scenario):
    prior, method, kind, bugs = SCENARIOS[scenario]
    monkeypatch.setattr(_sweep, "TRADES", 16)
    experiment = Experiment(with_bugs(monkeypatch, sweep_of(prior, **method), bugs), prior, **kind)
    assert experiment.geweke_z() < LIMIT
    assert experiment.calibration_p(chains=250) > 0.002
    for number, name in enumerate(bugs, 1):
        assert experiment.geweke_z(number) > LIMIT, name


def test_calibration_catches_a_planted_bug(monkeypatch):
    move = sweep_of(FIXED, reseats=False)
    experiment = Experiment(with_bugs(monkeypatch, move, ["stoppers counted as passing"]), FIXED)
    assert experiment.calibration_p() > 0.002
    assert experiment.calibration_p(bug=1) < 1e-6


def test_hyperparameters_alone(monkeypatch):
    """Doubled counts mostly widen a hyperparameter's law, and leave its mean alone."""
    move = sweep_of(LEARNED, reseats=False)
    bugs = ["alpha sees counts doubled"]
    experiment = Experiment(with_bugs(monkeypatch, move, bugs), LEARNED, size=12)
    assert experiment.geweke_z(chains=6000) < LIMIT < experiment.geweke_z(bug=1, chains=6000)


def test_slice_allocation(monkeypatch):
    move = sweep_of(FIXED, "slice", reseats=False)
    experiment = Experiment(with_bugs(monkeypatch, move, ["slice ignores the values"]), FIXED)
    assert experiment.geweke_z() < LIMIT < experiment.geweke_z(bug=1)


@pytest.mark.parametrize(
    ("kind", "bugs"),
    [
        ({}, ["trades ignore the sticks", "birth density halved", "trades see no data"]),
        ({"bounds": BOUNDS, "censored": True}, []),
    ],
    ids=["exact", "bounded and censored"],
)
def test_trades_alone(monkeypatch, kind, bugs):
    prior = _sweep.cast(FIXED.replace(depth=3, base="student", spike=3.0), jnp.float32)

    def move(seed, state, data, _):
        laws = _prior.stick_shapes(prior), _prior.kernel_prior(prior)
        traded = _trades.trade(seed, data, *laws, state.mixture(), 32, jnp.array(False))
        weights = jnp.exp(traded.log_weights) + 1e-30
        reach = _tree.subtree_sums(weights)
        left, right = reach[1::2], reach[2::2]
        stop = jnp.log(weights[: len(left)] / (left + right))
        logits = stop[None], jnp.log(right / left)[None]
        return _sweep.State(*logits, *traded[1:], {}, state.sweeps)

    experiment = Experiment(with_bugs(monkeypatch, move, bugs), prior, size=24, **kind)
    assert experiment.geweke_z() < LIMIT
    for number, name in enumerate(bugs, 1):
        assert experiment.geweke_z(number) > LIMIT, name
