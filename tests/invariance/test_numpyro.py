"""A step of `MSMGibbs` keeps the posterior, and a bug planted in any of its moves is caught."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer.util import unconstrain_fn

import msm_jax as msm
from msm_jax._numpyro.moves import interweaving, latents, nuts, ridge
from msm_jax._numpyro.moves.indirect import compensation, step, surrogate
from msm_jax._numpyro.tracing import structure
from msm_jax.gibbs import _label_switching
from msm_jax.gibbs._weights.beta import BetaLaw
from tests.invariance.geweke import FIXED, LIMIT, JointChecks, with_planted

pytestmark = pytest.mark.slow

X = np.array([-1.0, 0.0, 0.5, 1.0, 2.0, -0.5])
LEARNED = FIXED.replace(lam=dist.LogNormal(-0.5, 0.5), spike=3.0, k=3.0)


def watched_density(prior, **options):
    law = msm.density("f", prior, **options)
    weights = jnp.exp(jnp.atleast_2d(law.log_weights)[0])
    bent, log_variances = jnp.tanh(law.locations), jnp.log(law.variances)
    summaries = [weights @ x for x in (weights, bent, bent**2, log_variances, log_variances**2)]
    numpyro.deterministic("watched", jnp.stack([*summaries, *weights[:3], *bent[:3]]))
    return law


def regression(y=None):
    intercept = numpyro.sample("intercept", dist.Normal(1, 1))
    slope = numpyro.sample("slope", dist.Uniform(-1, 1))
    variance = numpyro.sample("variance", dist.InverseGamma(4, 3))
    law = watched_density(LEARNED).affine(intercept + slope * X, jnp.sqrt(variance))
    numpyro.sample("y", law.rounded(np.array([0, 0, 0, 1, 1, 2.0])), obs=y)


def random_effects(y=None):
    mean, scale = numpyro.sample("mean", dist.Normal()), numpyro.sample("scale", dist.Gamma(4, 4))
    law = watched_density(FIXED)
    with numpyro.plate("units", 6):
        effect = numpyro.sample("effect", law.affine(mean * X, scale))
        numpyro.sample("y", dist.Binomial(3, logits=effect), obs=y)


def entangled(y=None):
    """Terms that hold several latent values, whose groups' law gives the errors too."""
    law = watched_density(FIXED, num_groups=2)
    effect = numpyro.sample("effect", law.select(np.array([0, 1, 0, 1])).to_event(1))
    means = jnp.append(effect, 2 * (effect[:2] - effect[2:]))
    numpyro.sample("y", law.select(np.array([0, 0, 1, 1, 0, 1])).affine(means), obs=y)


def identified(y=None):
    """A quantile regression with delayed entry, and some rounding."""
    intercept = numpyro.sample("intercept", dist.Normal(0.5, 0.7))
    slope = numpyro.sample("slope", dist.Uniform(-1, 1))
    scale = numpyro.sample("scale", dist.Uniform(0.3, 2))
    law = watched_density(LEARNED, center=0.3, unit_variance=True)
    law = law.affine(intercept + slope * X, scale).truncated(np.array([0, 1, -np.inf, 0, 1, 0]))
    numpyro.sample("y", law.rounded(np.array([0, 0, 0, 0, 2, 1.0])), obs=y)


def identified_effects(y=None):
    mean, scale = numpyro.sample("mean", dist.Normal()), numpyro.sample("scale", dist.Gamma(4, 4))
    law = watched_density(FIXED, center="mean", unit_variance=True)
    with numpyro.plate("units", 6):
        effect = numpyro.sample("effect", law)
        numpyro.sample("y", dist.Normal(mean + scale * effect, 0.7), obs=y)


def mixed_with_a_summary(y=None):
    """Groups, each mixed with a normal law that follows its mean."""
    share, shift = numpyro.sample("share", dist.Beta(3, 3)), numpyro.sample("shift", dist.Normal())
    law = watched_density(FIXED, num_groups=2).select(np.arange(6) % 2).affine(shift)
    either = dist.Categorical(jnp.stack([share, 1 - share]))
    numpyro.sample("y", dist.MixtureGeneral(either, [law, dist.Normal(-law.mean, 0.7)]), obs=y)


BUGS = {
    "ridge: locations' Jacobian": (ridge, "_locations_log_jacobian", lambda x, *_: 0 * x),
    "ridge: lam's prior": (ridge, "_lam_log_ratio", lambda x, *_: 0 * x),
    "ridge: the site's Jacobian": (ridge, "read_along", lambda x, *_: (x[0], 0 * x[1])),
    "new nodes ignore the sticks": (BetaLaw, "node_scores", lambda x, *_: 0 * x),
    "relocation is free": (_label_switching, "relocate", lambda x, *_: (x[0], 0 * x[1])),
    "NUTS sees wider kernels": (nuts, "_choices", lambda x, *_: (x[0], 4 * x[1])),
    "redraw keeps the old node": (latents, "redraw", lambda x, *args: (x[0], args[5]["f"])),
    "the non-centred Jacobian": (latents, "_log_jacobians", lambda x, *_: -4 * x),
    "no test of the whole": (latents, "_accept_each", lambda x, *_: (x[0], 0 * x[1] + 1, x[2])),
    "no thinning by a stretch": (step, "_log_thinning", lambda x, *_: -2 * x),
    "unfinished misses count": (surrogate, "_misses", lambda x, *_: (x[0], x[1] & False)),
    "the sites' Jacobian": (
        compensation,
        "_solve",
        lambda x, *_: x._replace(log_volume=-x.log_volume),
    ),
    "the latents' Jacobian": (compensation, "_latents_log_jacobian", lambda x, *_: 0 * x),
    "the counts' chance": (surrogate, "rounding_log_ratio", lambda x, *_: -8 * x),
    "imaginary draws are tight": (
        surrogate,
        "_imaginary",
        lambda x, *_: x._replace(statistics=x.statistics / 2),
    ),
}
SCENARIOS = {
    regression: [*BUGS][:5],
    random_effects: [*BUGS][5:8],
    entangled: [*BUGS][8:9],
    identified: [*BUGS][9:12],
    identified_effects: [*BUGS][12:13],
    mixed_with_a_summary: [*BUGS][13:],
}
CALIBRATED = {[*BUGS][number] for number in (0, 5, 6, 7, 8)}
"""One bug for each move, which the calibration must catch as well."""


def checks_of(model, monkeypatch, bugs):
    monkeypatch.setattr(nuts, "_HEAVY", 3)
    monkeypatch.setattr(interweaving, "_FEWEST_WITH_LATENTS", 3)
    monkeypatch.setattr(interweaving, "_MOST_ROUNDS", 3)
    monkeypatch.setattr(step, "_SWEEPS", 4)
    monkeypatch.setattr(surrogate, "_MOST_MISSES", 2)
    monkeypatch.setattr(step, "_RARELY", 0.25)
    kernel = msm.MSMGibbs(model, step_size=0.4, max_tree_depth=3)

    def simulate(key, z):
        return handlers.trace(handlers.seed(handlers.substitute(model, z), key)).get_trace()

    # What a chain learns at its start must not depend on the data that the checks draw.
    y = simulate(jax.random.key(0), {})["y"]["value"]
    first = kernel.init(jax.random.key(1), 0, None, (y,), {})

    def draw(key):
        trace = simulate(key, {})
        z = {name: trace[name]["value"] for name in first.z}
        free = unconstrain_fn(model, (y,), {}, z)
        position = {name: free[name] for name in first.hmc_state.z}
        return first._replace(z=z, hmc_state=first.hmc_state._replace(z=position))

    # The whole state goes on, so a tuning that followed the chain would show.
    def advance(keys, state, source):
        data = simulate(keys[0], source.z)["y"]["value"]
        return kernel.sample(state._replace(rng_key=keys[1]), (data,), {})

    def watch(state):
        z, position = state.z, state.hmc_state.z
        own = structure.trace_at(model, z, (y,), {})["watched"]["value"]
        sites = jnp.concatenate([jnp.tanh(x).ravel()[:2] for x in position.values()])
        lam = jnp.log(z.get("f_lam", 1.0)) ** jnp.array([1, 2])
        return jnp.concatenate([own, sites, sites**2, sites * own[1], lam])

    planted = with_planted(monkeypatch, advance, [BUGS[name] for name in bugs])
    return JointChecks(draw, planted, watch)


@pytest.mark.parametrize("model", SCENARIOS, ids=lambda model: model.__name__)
def test_a_step(model, monkeypatch):
    checks = checks_of(model, monkeypatch, SCENARIOS[model])
    assert checks.geweke_z() < LIMIT
    # With less thinning, the autocorrelation of the scale alone bends the ranks into a U. The
    # models that use their density indirectly are calibrated in a benchmark.
    assert model not in (*SCENARIOS,)[:3] or checks.calibration_p(thinning=12) > 0.002
    for number, name in enumerate(SCENARIOS[model], 1):
        assert checks.geweke_catches(number, 1000), name
        assert name not in CALIBRATED or checks.calibration_catches(number, 0.002, 2000, 6), name
