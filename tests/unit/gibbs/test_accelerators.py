"""The accelerator's path: what it lowers to, and that on a CPU it agrees with the CPU's."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import msm_jax as msm
from msm_jax._inference import batching, chains
from msm_jax._model import priors
from msm_jax._model.mixture import Mixture
from msm_jax._numerics import devices, variates
from msm_jax._numerics.multinomial import binomial
from msm_jax.gibbs import _moves
from msm_jax.gibbs._moves import Moves
from tests.lowering import count_operations, loops_of_unknown_length, lowered, planned, sweep_of
from tests.support import as_an_accelerator, assert_mean, parts_of

Y = np.random.default_rng(0).normal(size=30_000)
KINDS = {
    "exact and censored": (msm.Intervals(Y[:3000], np.where(Y > 1, np.inf, Y)[:3000]), {}),
    "binned groups": (Y, {"groups": Y > 2, "bins": 64}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_no_loop_runs_over_rows(kind):
    parts = parts_of(KINDS[kind][0], **KINDS[kind][1])
    mixture = Mixture(np.zeros((parts.weights.num_groups, 31), "f"), *np.ones((2, 31), "f"))

    def on_the_data(seed, parts, mixture):
        return parts.allocate(seed, mixture), parts.log_ratio(mixture, mixture)

    arguments = np.zeros(2, np.uint32), parts, mixture
    cpu, cuda = (lowered(on_the_data, arguments, platform) for platform in ("cpu", "cuda"))
    # What is left descends the tree.
    assert count_operations(cuda)["loops"] <= 1 < count_operations(cpu)["loops"]
    assert count_operations(cuda)["float scatters"] == 0 < count_operations(cpu)["float scatters"]


@pytest.mark.parametrize(
    "options",
    [{}, {"groups": Y[:500] > 0}, {"resolution": 0.5, "bounds": (-9, 9)}],
    ids=["plain", "grouped", "rounded and bounded"],
)
def test_the_host_waits_for_no_loop_of_a_sweep(options):
    sweep = sweep_of(Y[:500], **options)
    assert loops_of_unknown_length(lowered(*sweep, "cuda")) == 0
    assert options or loops_of_unknown_length(lowered(*sweep, "cpu")) == 3


@pytest.mark.parametrize(
    ("size", "options", "chosen", "expected"),
    [
        (5000, {}, None, "cpu"),
        (5000, {}, "gpu", "gpu"),
        (5000, {"num_chains": 64}, None, "gpu"),
        (500, {"covariates": Y[-500:]}, None, "cpu"),
        (30_000, {"bins": None}, None, "gpu"),
        (30_000, {"bins": 64}, None, "gpu"),
    ],
)
def test_a_small_fit_keeps_to_the_cpu(size, options, chosen, expected, monkeypatch):
    plan, _ = planned(Y[:size], **options)
    monkeypatch.setattr(batching, "default_device", lambda: "gpu")
    monkeypatch.setattr(batching, "cpu_device", lambda: "cpu")
    monkeypatch.setattr(batching, "chosen_device", lambda: chosen)
    assert batching.Batching.of_one(plan).devices == [expected]


def test_attempts_made_at_once_give_the_draws_of_attempts_in_turn(monkeypatch):
    seed, x = np.zeros(2, np.uint32), jnp.linspace(0.01, 0.99, 5000)

    def draws():
        return jax.jit(
            lambda: (
                variates.log_gamma(seed, 3 * x),
                variates.truncated_normal(seed, 0 * x, 1 + 0 * x, 2 * x - 1, 1 + 9 * x),
                binomial(seed, jnp.full(len(x), 100, jnp.int32), x, 1 - x),
            )
        )()

    in_turn = draws()
    as_an_accelerator(monkeypatch)
    np.testing.assert_allclose(draws(), in_turn, rtol=1e-4, atol=1e-4)


def test_attempts_fail_no_more_often_than_their_number_assumes(monkeypatch):
    """Each law is taken at the parameters at which it rejects most."""
    risks, seed, one = [], np.zeros(2, np.uint32), jnp.ones((7, 20_000))

    def note(attempt, start, attempts):
        risks.append(float((attempt(0) == jnp.inf).mean(-1).max()) ** attempts)
        return jnp.zeros_like(start)

    monkeypatch.setattr(variates, "first_accepted", note)
    steps = jnp.array([0.01, 0.3, 0.6, 1, 2, 4, 30])[:, None] * one
    variates.log_gamma(seed, steps)
    variates.truncated_normal(seed, 0 * one, one, 0 * one, steps)
    binomial(seed, (20 + 30 * steps).astype(jnp.int32), 10.01 * one, jnp.floor(10 + 30 * steps))
    assert len(risks) == 3 and 0 < min(risks) <= max(risks) < 2.0**-53


def test_a_move_is_made_only_in_the_chains_for_which_it_is_due():
    made = []

    def move(x):
        jax.debug.callback(lambda: made.append(1))
        return x + 1

    step = jax.jit(jax.vmap(lambda due, x: devices.when(due, move, x)))
    assert step(np.array([False, False]), np.zeros(2)).tolist() == [0, 0] and not made
    assert step(np.array([False, True]), np.zeros(2)).tolist() == [0, 1] and made


@pytest.mark.slow
@pytest.mark.parametrize(("platform", "x"), [("cuda", None), ("tpu", None), ("cuda", Y[-3000:])])
def test_a_batch_of_whole_sweeps_lowers(platform, x):
    parts = parts_of(KINDS["exact and censored"][0], bounds=(-9, None), covariates=x)
    moves = _moves.FOR_LARGE if x is None else Moves()
    prior = priors.cast(msm.Prior(depth=4), jnp.float32)

    def batch(seeds):
        chain, plan = (
            chains.Chain(seeds, jax.device_put(parts), prior),
            jnp.array([0, 5, 2, 0], jnp.int32),
        )
        return chains.advance(chain, chains.start(chain, x is None), plan, moves)[1].locations

    module = lowered(batch, (jnp.zeros((4, 2), jnp.uint32),), platform)
    assert "callback" not in module
    # An accelerator would otherwise multiply matrices at low precision.
    products = re.findall(r"stablehlo\.dot_general.*", module)
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("name", ["groups", "covariates"])
def test_a_cpu_gets_no_batched_lapack_call(name):
    """Two chains that make one at the same moment hang. Without covariates there is none at all."""
    parts = parts_of(Y[:99], **{name: np.arange(99) % 3})
    chain = chains.Chain(np.zeros(2, np.uint32), parts, priors.cast(msm.Prior(depth=2), "float32"))
    moves = Moves(marginal_hmc=4 * (name == "groups"), label_switching=0)

    def run(chain):
        state = chains.start(chain, name == "groups")
        return chains.advance(chain, state, jnp.array([0, 1, 1, 0], "int32"), moves)

    shapes = re.findall(r"custom_call @lapack.* : \(tensor<(\w+)>", lowered(run, (chain,), "cpu"))
    assert bool(shapes) == (name == "covariates")
    assert all(shape.count("x") == 2 for shape in shapes)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_both_paths_agree(kind, monkeypatch):
    parts = jax.device_put(parts_of(KINDS[kind][0], **KINDS[kind][1]))
    rng, shape = np.random.default_rng(1), (parts.weights.num_groups, 7)
    old, new = (
        Mixture(*(x.astype("f") for x in (np.log(rng.dirichlet([9] * 7, shape[0])), *kernels)))
        for kernels in rng.uniform([[-1], [0.5]], [[1], [2]], (2, 2, 7))
    )

    def outcomes():
        seeds = jax.random.split(jax.random.PRNGKey(0), 200)
        clusters = jax.jit(lambda: jax.lax.map(lambda x: parts.allocate(x, old)[0], seeds))()
        ratio = jax.jit(lambda: parts.log_ratio(old, new))()
        return np.hstack([clusters.counts.reshape(200, -1), clusters.mean]), ratio

    clusters, ratio = outcomes()
    as_an_accelerator(monkeypatch)
    other_clusters, other_ratio = outcomes()
    assert not np.array_equal(clusters, other_clusters)
    assert_mean(clusters - other_clusters, 0)
    assert other_ratio == pytest.approx(float(ratio), rel=1e-3)
