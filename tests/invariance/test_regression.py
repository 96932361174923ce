"""Geweke's test of the sweep under covariates, with a bug planted in each of its moves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from msm_jax._model import kernels
from msm_jax._numerics import variates
from msm_jax._regression.data.design import both_ways
from msm_jax._regression.model import spike_and_slab
from msm_jax._regression.model.effects import Placement, gate
from msm_jax._regression.model.spike_and_slab import Design
from msm_jax._regression.moves import curves, gaps, gates, inclusion, laplace, sweep
from msm_jax._regression.moves.gaps import Completions
from msm_jax._regression.moves.observations import Rowwise
from msm_jax._regression.moves.sweep import Regression
from msm_jax.gibbs import _sweep
from msm_jax.gibbs._moves import Moves
from msm_jax.gibbs._weights import Single
from msm_jax.gibbs._weights.beta import BetaLaw
from tests.invariance.geweke import (
    BOUNDS,
    FIXED,
    LEARNED,
    LIMIT,
    JointChecks,
    prior_state,
    statistics,
    with_planted,
)

pytestmark = pytest.mark.slow

SIZE, NODES = 14, 7
PRESENT = np.arange(SIZE) < 12
EDGES = np.array([-np.inf, -0.5, 0, 0.1, 1, np.inf], np.float32)

BUGS = {
    "no determinant": (laplace, "_log_determinant", lambda x, *_: 0 * x),
    "terms switch freely": (laplace, "_switch_log_ratio", lambda x, *_: 0 * x),
    "gates are not normalised": (gates, "_log_density", lambda x, joint, admitted: jnp.log(joint)),
    "no rejections": (gates, "rejections", lambda x, *_: 0 * x),
    "transfers invert the sticks' ratio": (BetaLaw, "log_ratio", lambda x, *_: -x),
    "sizes drift": (laplace, "_resize", lambda x, *_: (x[0] + 0.3, x[1])),
    "transfers run one way": (sweep, "transfer", lambda x, *_: jnp.abs(x)),
    "stale slopes": (
        curves,
        "update_slopes",
        lambda x, *args: (x[0], args[4]._replace(slope=0 * x[1].slope)),
    ),
    "stale trend": (
        curves,
        "update_trend",
        lambda x, *args: (x[0], args[4]._replace(trend=0 * x[1].trend)),
    ),
    "spread has no Jacobian": (
        Placement,
        "log_density",
        lambda x, placement, *_: x + placement.log_scale,
    ),
    "slopes go to the wrong node": (
        Regression,
        "relabelled",
        lambda x, *_: x._replace(slopes=jax.tree.map(lambda y: y[::-1], x.slopes)),
    ),
    "curves with no term on are not counted": (
        inclusion,
        "_inclusion_counts",
        lambda x, *_: (x[0], x[0].max(1, keepdims=True)),
    ),
    "completions ignore the response": (gaps, "update", lambda x, *args: (args[2] + 1) % 3),
    "imputed without the kernel": (
        Rowwise,
        "impute",
        lambda x, rows, *_: jnp.clip(0 * x, rows.lower, rows.upper),
    ),
    "bounds stay put": (
        kernels.Truncated,
        "in_units",
        lambda x, own, _: jax.tree.map(
            lambda a, b: b.reshape(2, *[1] * (a.ndim - 1)) + jnp.zeros_like(a), x, own
        ),
    ),
}


def design_of():
    """Two covariates. Only the trend and the spread use their product."""
    x = np.random.default_rng(0).normal(size=(2, SIZE))
    shared = (np.stack([np.ones(SIZE), x[0], x[0] * x[1], x[1]]) * PRESENT).astype("f")
    terms, own = np.vstack([np.ones(3), np.eye(3)]), [0, 1, 3]
    rest = (
        terms,
        terms[own] * [1, 0, 1],
        [[1, 0], [1, 1], [0, 1]],
        0.5,
        np.zeros(4),
        [1.2, 0, 0],
    )
    columns = (jax.tree.map(jnp.asarray, both_ways(each)) for each in (shared, shared[own]))
    return Design(*columns, *(jnp.asarray(x, jnp.float32) for x in rest))


def completions_of(design):
    """Half of the rows miss the first covariate, which has three values."""
    ones, x, _, other = design.shared.table
    each = [jnp.where((np.arange(SIZE) % 2 == 0) & PRESENT, value, x) for value in (-2, 0.3, 1.5)]
    columns = jnp.stack([jnp.stack([ones, x, x * other, other]) for x in each])
    return Completions(columns.transpose(2, 0, 1), jnp.array([0, 1, 3]))


def completed(state, design):
    chosen = state.effects.completions
    return design if chosen is None else completions_of(design).design(design, chosen)


def draw_state(key, prior, design, bounds):
    keys = jax.random.split(key, 9)
    active = jax.random.uniform(keys[0], (2,)) < spike_and_slab.chance_active(design)
    chances = jax.random.choice(keys[1], jnp.asarray(spike_and_slab.CHANCES, jnp.float32), (4,))
    shapes = (), (), (NODES,), (NODES,)
    drawn = (
        own.sample(variates.seed_from(key), shape)
        for own, key, shape in zip(
            spike_and_slab.curve_laws(design, active, chances), keys[2:6], shapes, strict=True
        )
    )
    latents = spike_and_slab.Latents(*drawn, active, chances, jnp.zeros(SIZE))
    if bounds is None:
        latents = latents._replace(completions=jax.random.randint(keys[6], (SIZE,), 0, 3))
    state = prior_state(keys[7], prior)._replace(effects=latents)
    values = draw_values(keys[8], state, design, bounds)
    return state._replace(effects=latents._replace(values=values))


def draw_values(key, state, design, bounds):
    """From the model as the manual states it, and not through the sampler's own placement."""
    design = completed(state, design)
    effects, keys, rows = (
        spike_and_slab.effects_of(design, state.effects),
        jax.random.split(key),
        jnp.arange(SIZE),
    )
    shared, own = design.shared.table, design.own.table
    nodes = jax.random.categorical(
        keys[0], state.log_weights[0] + jnp.log(gate(effects.gates @ own)).T
    )
    scale = jnp.exp(jnp.clip(effects.spread @ shared, -12, 12))
    shift = effects.trend @ shared + (effects.slopes @ own)[nodes, rows]
    means, sds = shift + scale * state.locations[nodes], scale * jnp.sqrt(state.variances[nodes])
    if bounds is not None:
        means = jnp.clip(means, bounds[0] - 3 * sds, bounds[1] + 3 * sds)
    ends = (jnp.full_like(means, end) for end in bounds or (-np.inf, np.inf))
    return variates.truncated_normal(variates.seed_from(keys[1]), means, sds, *ends)


def watch(state, design):
    design = completed(state, design)
    latents, weights = state.effects, jnp.exp(state.log_weights[0])
    effects, log_variances = spike_and_slab.effects_of(design, latents), jnp.log(state.variances)
    levels = (
        jnp.tanh(effects.gates[:, 0]),
        jnp.tanh(effects.slopes[:, 0]) * jnp.tanh(state.locations),
    )
    shared = [
        jnp.stack([x.included.mean(), (x.noise**2).mean(), x.sizes.mean()]) for x in latents[:2]
    ]
    own = [
        weights @ jnp.stack([x.included.mean(1), (x.noise**2).mean(1), x.sizes.mean(1)], 1)
        for x in latents[2:4]
    ]
    centres = effects.trend @ design.shared.table + effects.slopes @ design.own.table
    residuals = (latents.values - centres) * jnp.exp(
        -jnp.clip(effects.spread @ design.shared.table, -12, 12)
    )
    nearness = 1 / (1 + (residuals - state.locations[:, None]) ** 2 / state.variances[:, None])
    ties = [
        weights @ nearness[:, PRESENT].mean(1),
        *(weights @ x for x in levels),
        jnp.tanh(effects.trend[0]) * (weights @ jnp.tanh(state.locations)),
        jnp.tanh(effects.spread[0]),
        jnp.tanh(effects.spread[0]) * (weights @ log_variances),
        latents.active.mean(),
        latents.chances.mean(),
        jnp.log1p(residuals[::2][:6] ** 2).mean(),
    ]
    return jnp.concatenate([statistics(state), *shared, *own, jnp.stack(ties)])


@pytest.mark.parametrize(
    ("prior", "bounds", "bugs"),
    [(LEARNED, None, list(BUGS)[:-2]), (FIXED, BOUNDS, list(BUGS)[-2:])],
    ids=["with missing covariates", "bounded and censored"],
)
def test_the_sweep_with_covariates(monkeypatch, prior, bounds, bugs):
    design, family = design_of(), kernels.choose(bounds and jnp.array(bounds))

    def move(keys, state, source):
        lower = upper = values = draw_values(keys[0], source, design, bounds)
        if bounds is not None:
            cell, edges = jnp.digitize(values, EDGES[1:-1]), jnp.clip(EDGES, *bounds)
            lower, upper = (jnp.where(cell == 1, values, edges[cell + i]) for i in (0, 1))
        rows = Rowwise(lower, upper, jnp.asarray(PRESENT), bounds is None)
        state = state._replace(sweeps=jnp.int32(0), effects=state.effects._replace(values=values))
        completions = completions_of(design) if bounds is None else None
        given = Regression(Single(), rows, family, design, completions), prior, Moves()
        return _sweep.sweep(variates.seed_from(keys[1]), state, *given, jnp.array(False))[0]

    checks = JointChecks(
        lambda key: draw_state(key, prior, design, bounds),
        with_planted(monkeypatch, move, [BUGS[name] for name in bugs]),
        lambda state: watch(state, design),
    )
    assert checks.geweke_z() < LIMIT
    for number, name in enumerate(bugs, 1):
        assert checks.geweke_catches(number, chains=500), name


def test_curves_move_with_a_relabelled_cluster():
    """Geweke's test is too weak here: the next sweep mends curves that stayed behind."""
    design, source = design_of(), np.array([3, 0, 1, 2, 6, 4, 5])
    latents = jax.jit(lambda key: draw_state(key, FIXED, design, None))(jax.random.key(0)).effects
    latents = jax.tree.map(lambda x: x | True if x.dtype == bool else x, latents)
    parts = Regression(Single(), None, kernels.choose(None), design)
    before, after = (
        parts.drawn(x) for x in (latents, parts.relabelled(latents, jnp.array(source)))
    )
    for name, old, new in list(zip(before._fields, before, after, strict=True))[:4]:
        shared = name in ("trend", "spread")
        assert shared or not np.array_equal(old[source], old), name
        np.testing.assert_array_equal(new, old if shared else old[source], name)


def test_only_the_warm_up_shrinks_the_slopes_and_gates():
    parts = Regression(Single(), Rowwise(*[jnp.zeros(SIZE)] * 3, True), None, design_of())

    def log_sizes(parts):
        laws = spike_and_slab.curve_laws(parts.design, jnp.ones(2, bool), jnp.full(4, 0.3))
        return np.array([law.log_size for law in laws])

    assert (log_sizes(parts.grown(0, 400)) < log_sizes(parts)).tolist() == [0, 0, 1, 1]
    for sweeps, until in (400, 400), (9000, 400), (0, 0):
        np.testing.assert_array_equal(log_sizes(parts.grown(sweeps, until)), log_sizes(parts))


def test_only_a_trend_that_the_pilot_finds_plain_cannot_be_excluded():
    design = design_of()._replace(pilot_sizes=jnp.array([4.5, 0.4, 0]))
    trend, spread, *_ = spike_and_slab.curve_laws(design, jnp.ones(2, bool), jnp.full(4, 0.3))
    excluded = jnp.zeros(3), jnp.zeros(3, bool)
    np.testing.assert_allclose(trend.sds(*excluded), [2, 2, 0, 0])
    assert not spread.sds(*excluded).any()
