"""Every move and every extension of the sweep keeps the posterior, and a planted bug is caught.

A bug is planted behind a traced switch, so that the true code (switch 0) and its faulty versions
share one compilation.
"""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
import pytest

from msm_jax._model import kernels, priors, sticks
from msm_jax._model.kernels import truncated
from msm_jax._model.kernels.location_scale import LocationScaleTable
from msm_jax._model.kernels.normal_table import NormalTable
from msm_jax._model.kernels.student import StudentTable
from msm_jax._model.kernels.wrapped import WrappedTable
from msm_jax._model.mixture import Mixture
from msm_jax._model.tabulated import Tabulated
from msm_jax._numerics import variates
from msm_jax._numerics.blocks import fold_blocks
from msm_jax.gibbs import _marginal_hmc, _moves, _sweep
from msm_jax.gibbs._birth_death import jumps, runs
from msm_jax.gibbs._moves import Moves
from msm_jax.gibbs._observations import (
    ABSENT,
    Binned,
    Exact,
    Imputed,
    Mixed,
    Spans,
    allocators,
    binned,
    points_of,
    sliced,
)
from msm_jax.gibbs._parts import Parts
from msm_jax.gibbs._weights import Single, beta
from msm_jax.gibbs._weights.beta import BetaLaw
from tests.invariance.geweke import (
    BOUNDS,
    FIXED,
    LEARNED,
    LIMIT,
    Experiment,
    as_points,
    draw_values,
    prior_state,
    with_planted,
)
from tests.support import Gumbel, as_an_accelerator

pytestmark = pytest.mark.slow

BUGS = {
    "stoppers counted as passing": (beta, "branch_counts", lambda x, *_: x.at[1].add(x[0])),
    "no rejection step": (allocators, "_positions_of", lambda x, *_: (x[0], 0 * x[1])),
    "slice ignores the values": (sliced, "by_slice", lambda x, *_: jnp.roll(x, 1)),
    "label switching ignores the sticks": (BetaLaw, "node_scores", lambda x, *_: 0 * x),
    "alpha sees stoppers pass": (beta, "_marginal_counts", lambda x, *_: x.at[1].add(x[0])),
    "alpha sees counts doubled": (beta, "_marginal_counts", lambda x, *_: 2 * x),
    "truncation ignored": (truncated, "normal_log_mass", lambda x, *_: 0 * x),
    "spans flattened": (NormalTable, "log_span", lambda x, *_: x / 2),
    # As if the walk's ratio lacked its factor of `stretch`.
    "walk's ratio": (Parts, "log_likelihood", lambda x, *args: x - jnp.log(args[-1])),
    "groups pooled": (beta, "branch_counts", lambda x, *_: x + x[:, ::-1]),
    "birth-death ignores the sticks": (BetaLaw, "pair_log_ratio", lambda x, *_: 0 * x),
    "birth density halved": (jumps, "birth_log_density", lambda x, *_: x - 0.7),
    "birth-death sees no data": (Exact, "log_ratio", lambda x, *_: 0 * x),
    "float64 spans sharpened": (NormalTable, "mean_density", lambda x, *_: x**1.5),
    "kernels cut off early": (
        binned,
        "fold_blocks",
        lambda x, add, start, order, *rest: fold_blocks(add, start, order.at[2:].set(-1), *rest),
    ),
    "HMC ignores the sticks": (BetaLaw, "log_ratio", lambda x, *_: 0 * x),
    "HMC ignores the kernels' prior": (_marginal_hmc, "_log_rest", lambda x, *_: 0 * x),
    "the heading overshoots": (
        _marginal_hmc,
        "_place_anchor",
        lambda x, *_: x._replace(spreads=x.spreads / 1.5),
    ),
    "the anchor has no noise": (
        _marginal_hmc,
        "_place_anchor",
        lambda x, _, law, at, *rest: x._replace(centre=at[:, x.nodes] + x.sd / 4),
    ),
}


def with_bugs(monkeypatch, move, names):
    return with_planted(monkeypatch, move, [BUGS[name] for name in names])


def sweep_of(prior, label_switching=True, birth_death=False):
    def move(seed, state, parts, nodes):
        # At sweep 0 all the periodic moves are due.
        state, moves = (
            state._replace(sweeps=jnp.int32(0), nodes=nodes),
            Moves(birth_death=16 * birth_death, label_switching=4 * label_switching),
        )
        return _sweep.sweep(seed, state, parts, prior, moves, jnp.array(False))[0]._replace(
            nodes=None
        )

    return move


def mixture_of(state):
    return Mixture(state.log_weights, state.locations, state.variances)


def state_of(mixture, state):
    stop, right = sticks.logits(mixture.log_weights)
    return state._replace(
        stop=stop, right=right, locations=mixture.locations, variances=mixture.variances
    )


DEFAULT_BUGS = [
    "no rejection step",
    "label switching ignores the sticks",
    "alpha sees stoppers pass",
]
SCENARIOS = {
    "paper": (
        FIXED,
        {"label_switching": False},
        {"allocation": "direct"},
        ["stoppers counted as passing"],
    ),
    "default": (LEARNED, {"birth_death": True}, {"size": 12, "allocation": "binned"}, DEFAULT_BUGS),
    "groups": (FIXED, {}, {"num_groups": 2}, ["groups pooled"]),
    "bounds": (FIXED, {}, {"bounds": BOUNDS}, ["truncation ignored", "walk's ratio"]),
    "censoring": (FIXED, {}, {"censored": True}, ["spans flattened"]),
    "counts": (FIXED, {}, {"binned": True}, ["spans flattened"]),
    "combined": (LEARNED, {}, {"num_groups": 2, "bounds": BOUNDS, "censored": True}, []),
}


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_sweep(monkeypatch, scenario):
    prior, moves, kind, bugs = SCENARIOS[scenario]
    monkeypatch.setattr(_sweep, "FEWEST_PROPOSALS", 16)
    experiment = Experiment(with_bugs(monkeypatch, sweep_of(prior, **moves), bugs), prior, **kind)
    assert experiment.geweke_z() < LIMIT
    assert experiment.calibration_p(chains=250) > 0.002
    for number, name in enumerate(bugs, 1):
        assert experiment.geweke_catches(number), name


@pytest.mark.parametrize(
    "base", [dist.Gamma(2.0, 1.5), dist.Beta(0.7, 2.0)], ids=["skewed", "bounded"]
)
def test_any_base_measure(monkeypatch, base):
    prior, bug = FIXED.replace(base=base), (Tabulated, "log_density", lambda x, *_: 0 * x)
    monkeypatch.setattr(_sweep, "FEWEST_PROPOSALS", 16)
    experiment = Experiment(
        with_planted(monkeypatch, sweep_of(prior, birth_death=True), [bug]), prior
    )
    assert experiment.geweke_z() < LIMIT
    assert experiment.geweke_catches(bug=1)


def test_student_kernels_within_bounds(monkeypatch):
    def observe(key, state):
        keys = jax.random.split(key)
        nodes = jax.random.categorical(keys[0], state.log_weights[0], shape=(10,))
        locations, noise = (
            jnp.maximum(state.locations[nodes], -1),
            jax.random.t(keys[1], 4, (24, 10)),
        )
        offers = locations + jnp.sqrt(state.variances[nodes]) * noise
        values = jnp.take_along_axis(offers, (offers > -1).argmax(0)[None], 0)[0]
        censored, zeros = values > 1, jnp.zeros(10, jnp.int32)
        spans = Spans(jnp.ones(1), jnp.full(1, jnp.inf), censored.sum(keepdims=True))
        kind = Mixed(
            Exact(as_points(values, jnp.where(censored, ABSENT, zeros)), "binned"),
            Imputed(spans, zeros[:1], jnp.where(censored, zeros, ABSENT)),
        )
        return Parts(Single(), kind, kernels.choose(jnp.array([-1, jnp.inf]), "student")), None

    monkeypatch.setattr(_sweep, "FEWEST_PROPOSALS", 16)
    bug = (StudentTable, "statistics", lambda x, *_: 1.3 * x)
    move = with_planted(monkeypatch, sweep_of(FIXED, birth_death=True), [bug])
    experiment = Experiment(move, FIXED, observe=observe)
    assert experiment.geweke_z() < LIMIT
    assert experiment.geweke_catches(bug=1)


@pytest.mark.parametrize("periodic", [False, True], ids=["a user's own", "wrapped"])
def test_kernels_without_statistics(monkeypatch, periodic):
    family = (
        kernels.choose(jnp.array([-1.0, 2.0]), periodic=True)
        if periodic
        else kernels.choose(None, Gumbel())
    )
    prior = FIXED.replace(base=dist.Uniform(-0.5, 2.5), lam=0.8) if periodic else FIXED

    def observe(key, state):
        keys = jax.random.split(key)
        nodes = jax.random.categorical(keys[0], state.log_weights[0], shape=(8,))
        noise = (jax.random.normal if periodic else jax.random.gumbel)(keys[1], (8,))
        values = state.locations[nodes] + jnp.sqrt(state.variances[nodes]) * noise
        values, half = (values + 1) % 3 - 1 if periodic else values, jnp.arange(8) % 2 / 4
        values, ones = (
            jnp.where(half > 0, jnp.round(2 * values) / 2, values),
            jnp.ones(8, jnp.int32),
        )
        return Parts(
            Single(), Binned(Spans(values - half, values + half, ones), 0 * ones), family
        ), None

    def move(seed, state, parts, _):
        moves, first = Moves(marginal_hmc=1), state._replace(sweeps=jnp.int32(0))
        return _sweep.sweep(seed, first, parts, prior, moves, jnp.array(False))[0]

    bug = (WrappedTable if periodic else LocationScaleTable, "log_span", lambda x, *_: x / 2)
    experiment = Experiment(
        with_planted(monkeypatch, move, [bug]), prior, hmc=True, observe=observe
    )
    assert experiment.geweke_z(chains=1000) < LIMIT
    assert experiment.geweke_catches(bug=1)


def test_calibration_catches_a_planted_bug(monkeypatch):
    move = sweep_of(FIXED, label_switching=False)
    experiment = Experiment(with_bugs(monkeypatch, move, ["stoppers counted as passing"]), FIXED)
    assert experiment.calibration_p() > 0.002
    assert experiment.calibration_catches(bug=1, level=1e-6)


def test_hyperparameters_alone(monkeypatch):
    """Doubled counts mostly widen a hyperparameter's law, and leave its mean alone."""
    move = sweep_of(LEARNED, label_switching=False)
    bugs = ["alpha sees counts doubled"]
    experiment = Experiment(with_bugs(monkeypatch, move, bugs), LEARNED, size=12)
    assert experiment.geweke_z(chains=6000) < LIMIT
    assert experiment.geweke_catches(bug=1, chains=6000)


def test_slice_allocation(monkeypatch):
    move = sweep_of(FIXED, label_switching=False)
    experiment = Experiment(
        with_bugs(monkeypatch, move, ["slice ignores the values"]), FIXED, allocation="slice"
    )
    assert experiment.geweke_z() < LIMIT
    assert experiment.geweke_catches(bug=1)


@pytest.mark.parametrize(
    ("kind", "bugs"),
    [
        (
            {},
            ["birth-death ignores the sticks", "birth density halved", "birth-death sees no data"],
        ),
        ({"bounds": BOUNDS, "censored": True}, []),
    ],
    ids=["exact", "bounded and censored"],
)
def test_birth_death_alone(monkeypatch, kind, bugs):
    prior = priors.cast(FIXED.replace(depth=3, base="student", spike=3.0), jnp.float32)

    def move(seed, state, parts, _):
        after_birth_death = runs.birth_death(
            seed, parts, prior, mixture_of(state), 32, jnp.array(False)
        )
        return state_of(after_birth_death, state)

    experiment = Experiment(with_bugs(monkeypatch, move, bugs), prior, size=24, **kind)
    assert experiment.geweke_z() < LIMIT
    for number, name in enumerate(bugs, 1):
        assert experiment.geweke_catches(number), name


def test_marginal_hmc_alone(monkeypatch):
    """Four of the seven kernels move, so the anchor's choice among them is tested too."""
    prior = priors.cast(FIXED.replace(base="student", spike=3.0), jnp.float32)
    monkeypatch.setattr(_marginal_hmc, "num_moving", lambda _: 4)
    bugs = [name for name in BUGS if any(word in name for word in ("HMC", "heading", "anchor"))]

    def move(seed, state, parts, _):
        moved, heading = _marginal_hmc.marginal_hmc(
            seed, parts, prior, mixture_of(state), state.heading
        )
        return state_of(moved, state)._replace(heading=heading)

    kind = {"size": 24, "num_groups": 2, "bounds": BOUNDS, "hmc": True}
    experiment = Experiment(with_bugs(monkeypatch, move, bugs), prior, **kind)
    assert experiment.geweke_z() < LIMIT
    for number, name in enumerate(bugs, 1):
        assert experiment.geweke_catches(number), name


def test_the_sweep_of_a_large_sample(monkeypatch):
    """It runs as `fit` runs it: on bins in float64, with every move, each on its own period.

    The 15 nodes exceed the caps on the kernels that walk and that HMC moves. They fill several
    blocks of the likelihood, and the prior is sparse enough for the last to be cut off.
    """
    monkeypatch.setattr(_sweep, "FEWEST_PROPOSALS", 8)
    monkeypatch.setattr(_sweep, "MOST_PROPOSALS", 16)
    monkeypatch.setattr(_marginal_hmc, "num_moving", lambda _: 6)
    bugs = ["float64 spans sharpened", "kernels cut off early"]

    def observe(key, state):
        edges = jnp.array([-jnp.inf, -4, -2, *jnp.linspace(-1.5, 1.5, 9), 2, 4, jnp.inf])
        values = draw_values(key, state, jnp.zeros(1000, jnp.int32))[0]
        counts = ((values > edges[:-1, None]) & (values <= edges[1:, None])).sum(1, dtype=jnp.int32)
        return Parts.choose(Binned(Spans(edges[:-1], edges[1:], counts), 0 * counts)), None

    def move(seed, state, parts, _):
        def sweep(turn, state):
            moves, exact = _moves.FOR_BINS, jnp.array(False)
            own = variates.stream(seed, "turn", turn)
            return _sweep.sweep(own, state, parts, prior, moves, exact)[0]

        # Sweep 3 is of HMC alone, and in sweep 4 every move is due.
        return jax.lax.fori_loop(0, 2, sweep, state._replace(sweeps=jnp.int32(3)))

    with jax.enable_x64(True):
        prior = priors.cast(FIXED.replace(depth=3, concentration=0.3, beta=0.3), jnp.float64)
        planted = with_bugs(monkeypatch, move, bugs)
        experiment = Experiment(planted, prior, hmc=True, observe=observe)
        assert experiment.geweke_z(chains=1000) < LIMIT
        for number, name in enumerate(bugs, 1):
            assert experiment.geweke_catches(number, chains=1000), name


def test_hmc_is_accepted_when_every_node_holds_data(monkeypatch):
    monkeypatch.setattr(_marginal_hmc, "num_moving", lambda _: 6)
    prior = priors.cast(
        FIXED.replace(depth=4, alpha=8.0, concentration=30.0, beta=30.0), jnp.float32
    )

    def accepted(key):
        state = prior_state(key, prior, hmc=True)
        values = draw_values(jax.random.fold_in(key, 1), state, jnp.zeros(4096, jnp.int32))[0]
        parts = Parts.choose(Exact(points_of(values, jnp.zeros(4096))))
        moved, _ = _marginal_hmc.marginal_hmc(
            jax.random.key_data(key), parts, prior, mixture_of(state), state.heading
        )
        return jnp.any(moved.locations != state.locations)

    assert jax.lax.map(accepted, jax.random.split(jax.random.key(0), 50)).mean() > 0.5


def test_the_sweep_of_accelerators(monkeypatch):
    as_an_accelerator(monkeypatch)
    monkeypatch.setattr(_sweep, "FEWEST_PROPOSALS", 16)
    move = with_bugs(monkeypatch, sweep_of(FIXED, birth_death=True), ["spans flattened"])
    experiment = Experiment(move, FIXED, censored=True)
    assert experiment.geweke_z() < LIMIT
    assert experiment.geweke_catches(bug=1)
