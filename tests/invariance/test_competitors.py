"""The benchmark competitors sample the models that their docstrings state.

The priors are written out again here, with their own numbers, so that the samplers are checked
against the models and not against themselves.
"""

import numpy as np
import pytest
from scipy import stats

from benchmarks.competitors import MixtureDraws, dpm, gibbs, sapt

both_methods = pytest.mark.parametrize("method", [dpm, sapt], ids=["dpm", "sapt"])

NUM_OBSERVATIONS = 8
NUM_STEPS = 8
NUM_CHAINS = 1200
# With at most 12 statistics, a correct sampler exceeds this on under 1 seed in 1000.
Z_LIMIT = 4.0


def draw_dpm_prior(rng):
    alpha = rng.exponential()
    base = dpm.BaseMeasure(m1=rng.normal(), kappa=rng.gamma(1, 1 / 100), spread=rng.gamma(1.5, 0.2))
    breaks = np.append(rng.beta(1, alpha, dpm.NUM_ATOMS - 1), 1)
    weights = breaks * np.append(1, np.cumprod(1 - breaks[:-1]))
    variances = 1 / rng.gamma(1.5, 2 / base.spread, dpm.NUM_ATOMS)
    locations = rng.normal(base.m1, np.sqrt(variances / base.kappa))
    return dpm.State(weights, locations, variances, alpha, base)


def draw_sapt_prior(rng):
    c = rng.exponential()
    weights = np.ones(1)
    for level in range(1, 7):
        go_left = rng.beta(c * level**2, c * level**2, len(weights))
        weights = np.column_stack([weights * go_left, weights * (1 - go_left)]).ravel()
    return sapt.State(weights, smoothing=1 / rng.exponential(), c=c, centring=rng.normal([0, 1]))


def draw_data(rng, state):
    labels = rng.choice(len(state.weights), NUM_OBSERVATIONS, p=state.weights)
    return rng.normal(state.locations[labels], np.sqrt(state.variances[labels]))


def mixture_statistics(state, y):
    """Summaries that ignore the order of components. The last ties the state to the data."""
    sds = np.sqrt(state.variances)
    kernels = np.exp(-0.5 * ((y[:, None] - state.locations) / sds) ** 2) / sds
    return [
        state.weights @ state.weights,
        state.weights @ np.arctan(state.locations),
        state.weights @ np.log(state.variances),
        np.log(kernels @ state.weights + 1e-12).mean(),
    ]


def dpm_statistics(state, y):
    m1, kappa, spread = state.base
    return [
        *mixture_statistics(state, y),
        *np.log([state.alpha, kappa, spread]),
        m1,
        m1**2,
        state.weights @ (kappa * (state.locations - m1) ** 2 / state.variances),
        state.weights @ (spread / state.variances),
        np.log(state.alpha) * (state.weights @ state.weights),
    ]


def sapt_statistics(state, y):
    left_mass = state.weights[:32].sum()
    return [
        *mixture_statistics(state, y),
        np.log(state.c),
        np.log(state.smoothing) ** 2,
        left_mass * (1 - left_mass),
        *state.centring,
        *state.centring**2,
        np.log(state.c) * (state.weights @ state.weights),
    ]


MODELS = {dpm: (draw_dpm_prior, dpm_statistics), sapt: (draw_sapt_prior, sapt_statistics)}


def largest_geweke_z(method, num_chains, seed=0):
    """Geweke's joint-distribution test, on many short chains.

    Each chain starts at a draw of (state, data) from the model, then alternates a sweep with fresh
    data. A correct sweep preserves that joint law, so each statistic's change has mean zero. The
    chains are independent, so the standard errors need no estimate of autocorrelation.
    """
    draw_prior, statistics = MODELS[method]
    rng = np.random.default_rng(seed)
    changes = []
    for _ in range(num_chains):
        state = draw_prior(rng)
        y = draw_data(rng, state)
        before = statistics(state, y)
        for _ in range(NUM_STEPS - 1):
            state = method.sweep(rng, y, state)
            y = draw_data(rng, state)
        changes.append(np.subtract(statistics(method.sweep(rng, y, state), y), before))
    return np.abs(np.mean(changes, axis=0) / stats.sem(changes, axis=0)).max()


@pytest.mark.slow
@both_methods
def test_sweep_preserves_the_joint_law(method):
    assert largest_geweke_z(method, NUM_CHAINS) < Z_LIMIT


def count_an_extra_cluster(draw_alpha):
    return lambda rng, alpha, num_clusters, n: draw_alpha(rng, alpha, num_clusters + 1, n)


def pass_sds_as_variances(draw_base):
    return lambda rng, locations, variances, base: draw_base(rng, locations, variances**0.5, base)


def drop_the_jacobian(log_density):
    return lambda c, left, right: log_density(c, left, right) - np.log(c)


def misjudge_the_noise(draw_kernels):
    return lambda rng, y, cells, smoothing: draw_kernels(rng, y, cells, smoothing / 50)


def swap_left_and_right(draw_weights):
    return lambda rng, c, left, right: draw_weights(rng, c, right, left)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "step", "plant_bug"),
    [
        (dpm, "draw_alpha", count_an_extra_cluster),
        (dpm, "draw_base_measure", pass_sds_as_variances),
        (sapt, "log_density_of_log_c", drop_the_jacobian),
        (sapt, "draw_kernels", misjudge_the_noise),
        (sapt, "draw_weights", swap_left_and_right),
    ],
)
def test_geweke_check_catches_a_planted_bug(method, step, plant_bug, monkeypatch):
    monkeypatch.setattr(method, step, plant_bug(getattr(method, step)))
    assert largest_geweke_z(method, NUM_CHAINS // 4) > Z_LIMIT


def test_allocation_follows_the_posterior_odds():
    weights, locations = np.array([0.2, 0.0, 0.5, 0.3]), np.array([-1.0, 0.3, 0.0, 2.0])
    variances = np.array([1.0, 1.0, 0.25, 4.0])
    mixture = MixtureDraws(weights, locations, variances)
    labels = gibbs.allocate(np.random.default_rng(0), np.full(50_000, 0.3), mixture)

    odds = weights * stats.norm.pdf(0.3, locations, np.sqrt(variances))
    expected = len(labels) * odds / odds.sum()
    assert np.all(np.abs(np.bincount(labels) - expected) <= Z_LIMIT * np.sqrt(expected))


@both_methods
def test_recovers_a_bimodal_density_in_data_units(method):
    rng = np.random.default_rng(0)
    y = rng.normal(rng.choice([70.0, 130.0], 500, p=[0.4, 0.6]), 15.0)
    x = np.linspace(-100, 300, 801)
    truth = 0.4 * stats.norm.pdf(x, 70, 15) + 0.6 * stats.norm.pdf(x, 130, 15)

    estimate = method.fit(y, seed=0).pdf(x)

    assert np.trapezoid(estimate, x) == pytest.approx(1, abs=0.01)
    # A single Gaussian fitted to these data is about 0.5 away.
    assert np.trapezoid(np.abs(estimate - truth), x) < 0.2


@both_methods
def test_seed_fixes_the_draws(method):
    first, again, other = (
        method.fit([0.0, 1.0, 3.0], seed=seed, num_warmup=2, num_samples=5).weights
        for seed in (1, 1, 2)
    )
    assert len(first) == 5
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("y", [[], [2.0, 2.0], [0.0, np.nan], [[0.0, 1.0], [2.0, 3.0]]])
def test_rejects_data_that_cannot_be_standardised(y):
    with pytest.raises(ValueError, match="y must be"):
        dpm.fit(y, seed=0)


def test_pdf_and_lpml_match_their_definitions_far_from_the_origin():
    rng = np.random.default_rng(0)
    weights = rng.dirichlet(np.ones(3), 5)
    locations, sds = rng.normal(1e8, 2, (5, 3)), rng.uniform(0.5, 2, (5, 3))
    y = rng.normal(1e8, 2, 7)
    densities = (weights * stats.norm.pdf(y[:, None, None], locations, sds)).sum(axis=2)

    draws = MixtureDraws(weights, locations, sds**2)

    assert draws.pdf(y) == pytest.approx(densities.mean(axis=1), rel=1e-4)
    assert draws.lpml(y) == pytest.approx(np.log(stats.hmean(densities, axis=1)).sum())
