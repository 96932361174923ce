"""Two checks of a move against the joint law of parameters and data, on independent chains.

Geweke's test starts each chain from a prior draw, then alternates new data given the state with
one move given the data. If the move leaves the posterior invariant, every state is a prior draw.

Simulation-based calibration draws a truth and data once, and starts the chain elsewhere. If the
chain reaches the posterior, the truth's rank among its draws is uniform.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

from msm_jax import Prior, mixture, sticks
from msm_jax._model import kernels, priors
from msm_jax._numerics import variates
from msm_jax.gibbs import State
from msm_jax.gibbs._observations import ABSENT, Binned, Imputed, Mixed, Points, Spans, exact_values
from msm_jax.gibbs._parts import Parts

LIMIT = 4.2
"""With up to 40 statistics, a correct move passes it at all but one seed in a thousand."""

BLOCK, DRAWS = 250, 15
BOUNDS = (-0.6, 1.5)

FIXED = Prior.paper(depth=2, alpha=0.6, delta=0.25, beta=0.8, k=3.0, lam=1.5, mu0=0.2, kappa0=1.3)
LEARNED = Prior(
    depth=2,
    alpha=dist.Gamma(3.0, 2.0),
    delta=dist.Beta(2.0, 5.0),
    beta=dist.LogNormal(-0.5, 0.6),
    concentration=dist.LogNormal(-0.3, 0.4),
    k=dist.Uniform(1.5, 4.0),
    lam=dist.LogNormal(0.0, 0.6),
    decay=dist.Beta(5.0, 5.0),
    spike=dist.LogNormal(0.8, 0.3),
    base="student",
)


def prior_state(key, prior, num_groups=1, hmc=False):
    keys = jax.random.split(key, 3)
    values = priors.sample_hyperparameters(variates.seed_from(keys[0]), prior)
    fixed = priors.with_values(prior, values)
    shapes = jax.tree.map(lambda x: jnp.stack([x] * num_groups), priors.stick_shapes(fixed))
    drawn = priors.kernel_prior(fixed).sample(variates.seed_from(keys[2]))
    state = State(*sticks.sample(keys[1], shapes), *drawn, values, jnp.int32(0))
    if not hmc:
        return state
    shape = 2, num_groups + 2, len(state.locations)
    return state._replace(heading=jax.random.normal(jax.random.fold_in(key, 9), shape, jnp.float32))


def draw_values(key, state, groups, bounds=None):
    """Values and their nodes, given a state."""
    node_key, value_key = jax.random.split(key)
    nodes = jax.random.categorical(node_key, state.log_weights[groups]).astype(jnp.int32)
    means, sds = state.locations[nodes], jnp.sqrt(state.variances[nodes])
    if bounds is not None:
        means = jnp.clip(means, bounds[0] - 3 * sds, bounds[1] + 3 * sds)
    ends = (jnp.full_like(means, end) for end in bounds or (-np.inf, np.inf))
    return variates.truncated_normal(variates.seed_from(value_key), means, sds, *ends), nodes


def as_points(values, groups):
    """Three wide bins, so that every use of them needs its correction."""
    bins = jnp.digitize(values, jnp.array([-0.4, 0.7])).astype(jnp.int32)
    member = (bins == jnp.arange(3)[:, None]) & (groups != ABSENT)
    count = member.sum(1, dtype=jnp.int32)
    lower = jnp.where(count > 0, jnp.where(member, values, jnp.inf).min(1), 0)
    upper = jnp.where(count > 0, jnp.where(member, values, -jnp.inf).max(1), 0)
    return Points(values, groups, bins, Spans(lower, upper, count))


def observe(key, state, *, size=8, bounds=None, censored=False, binned=False, allocation="auto"):
    """New data: exact; or exact in [-0.5, 0) and binned elsewhere; or only counted by bin."""
    num_groups = len(state.stop)
    groups = jnp.arange(size, dtype=jnp.int32) % num_groups
    values, nodes = draw_values(key, state, groups, bounds)
    family = kernels.choose(None if bounds is None else jnp.array(bounds))
    if not (censored or binned):
        return Parts.choose(
            exact_values(as_points(values, groups), allocation), num_groups, family
        ), nodes
    edges = jnp.clip(jnp.array([-np.inf, -0.5, 0, 0.1, 1, np.inf]), *(bounds or (None, None)))
    cell = jnp.digitize(values, edges[1:-1]).astype(jnp.int32)
    exact = (cell == 1) & censored
    copies = jnp.where(exact, ABSENT, groups * 5 + cell)
    count = (copies == jnp.arange(5 * num_groups)[:, None]).sum(1, dtype=jnp.int32)
    spans = Spans(jnp.tile(edges[:-1], num_groups), jnp.tile(edges[1:], num_groups), count)
    rows = jnp.arange(5 * num_groups, dtype=jnp.int32) // 5
    points = exact_values(as_points(values, jnp.where(exact, groups, ABSENT)))
    kind = Binned(spans, rows) if binned else Mixed(points, Imputed(spans, rows, copies))
    return Parts.choose(kind, num_groups, family), nodes


def statistics(state):
    """Bounded or light-tailed functions of a state, some of them tying its parts together."""
    weights, log_variances = jnp.exp(state.log_weights), jnp.log(state.variances)
    bent, first = jnp.tanh(state.locations), weights[0]
    return jnp.concatenate(
        [
            first[:5],
            weights[-1, :2] * first[:2],
            bent[:4],
            log_variances[jnp.array([0, 1, 4])],
            jnp.tanh(state.stop[0, :2] / 4) ** 2,
            jnp.tanh(state.right[0, :2] / 4) ** 2,
            jnp.stack(
                [
                    first @ bent**2,
                    first @ log_variances,
                    first @ jnp.tanh(log_variances) ** 2,
                    first @ first,
                ]
            ),
            mixture.cdf(state.mixture(), jnp.array([-1.0, 0.5])),
            *(jnp.log(value) ** jnp.array([1, 2]) for value in state.hyperparameters.values()),
            *(() if state.heading is None else (state.heading**2).mean((1, 2))[:, None]),
        ]
    )


class JointChecks:
    """Both checks from one compilation.

    `draw(key)` gives a state from the prior, `advance(keys, state, source, bug)` moves `state`
    given data that it draws from `source` with the first of two keys, and `watch(state)` gives the
    statistics.
    """

    def __init__(self, draw, advance, watch):
        def chain(key, calibrating, thinning, bug):
            keys = jax.random.split(key, 3)
            starts = jax.vmap(draw)(keys[:2])
            truth, first = (jax.tree.map(lambda x, i=i: x[i], starts) for i in (0, calibrating))

            def step(number, state):
                data_key, move_key = jax.random.split(jax.random.fold_in(keys[2], number))
                source = jax.tree.map(lambda a, b: jnp.where(calibrating, a, b), truth, state)
                data_key = jnp.where(calibrating, keys[2], data_key)
                return advance((data_key, move_key), state, source, bug)

            def keep(state, index):
                # Turn 0 records the truth, and turn 1 is three times as long, to warm up.
                begin, end = (jnp.where(i > 0, i + 2, 0) * thinning for i in (index - 1, index))
                state = jax.lax.fori_loop(begin, end, step, state)
                return state, watch(
                    jax.tree.map(lambda a, b: jnp.where(index > 0, a, b), state, truth)
                )

            return jax.lax.scan(keep, first, jnp.arange(DRAWS + 1))[1]

        self._run = jax.jit(lambda keys, *args: jax.lax.map(lambda key: chain(key, *args), keys))

    def _blocks(self, count, *args):
        for keys in jax.random.split(jax.random.key(11), (count, BLOCK)):
            yield self._run(keys, *args)

    def _growing_traces(self, chains, *args):
        """The traces of the first block of chains, then of twice as many, and so on to all."""
        blocks = []
        for block in self._blocks(chains // BLOCK, *args):
            blocks.append(np.asarray(block, np.float64))
            assert np.isfinite(blocks[-1]).all()
            if len(blocks).bit_count() == 1 or len(blocks) == chains // BLOCK:
                yield np.concatenate(blocks)

    def geweke_z(self, chains=2000):
        *_, traces = self._growing_traces(chains, 0, 1, 0)
        return _largest_z(traces)

    def calibration_p(self, chains=500, thinning=8):
        *_, traces = self._growing_traces(chains, 1, thinning, 0)
        return _least_p(traces)

    # Most planted bugs show in the first chains, and the rest would only cost time.
    def geweke_catches(self, bug, chains=2000):
        return any(_largest_z(x) > LIMIT for x in self._growing_traces(chains, 0, 1, bug))

    def calibration_catches(self, bug, level, chains=500, thinning=8):
        return any(_least_p(x) < level for x in self._growing_traces(chains, 1, thinning, bug))


def _largest_z(traces):
    """The largest |z| for a change in any statistic's mean."""
    changes = traces[:, DRAWS // 3 :].mean(1) - traces[:, 0]
    assert np.mean(np.abs(changes[:, 0]) > 1e-5) > 0.6, "a move that stands still would pass"
    changes = changes[:, np.abs(changes).max(0) > 1e-4]
    return np.abs(changes.mean(0) / changes.std(0) * np.sqrt(len(traces))).max()


def _least_p(traces):
    """The least p-value for uniform ranks over the statistics, times their number."""
    jitter = 1e-12 * np.random.default_rng(0).normal(size=traces.shape)
    ranks = ((traces + jitter)[:, 1:] < (traces + jitter)[:, :1]).sum(1)
    counts = (ranks[..., None] // 4 == np.arange((DRAWS + 1) // 4)).sum(0)
    return stats.chisquare(counts, axis=-1).pvalue.min() * len(counts)


class Experiment(JointChecks):
    """For `move(seed, state, parts, nodes, bug) -> state`."""

    def __init__(self, move, prior, *, num_groups=1, hmc=False, observe=observe, **kind):
        def advance(keys, state, source, bug):
            return move(variates.seed_from(keys[1]), state, *observe(keys[0], source, **kind), bug)

        super().__init__(lambda key: prior_state(key, prior, num_groups, hmc), advance, statistics)


def with_planted(monkeypatch, move, bugs):
    """`move` with one more argument, a traced switch: 0 is the true code, and i plants bug i.

    A bug is (module, attribute, spoil), where `spoil(result, *arguments)` is the faulty result.
    """
    switch = {}

    def plant(number, module, attribute, spoil):
        true = getattr(module, attribute)

        def planted(*args):
            right, on = true(*args), switch.get("bug", 0) == number
            return jax.tree.map(lambda a, b: jnp.where(on, a, b), spoil(right, *args), right)

        monkeypatch.setattr(module, attribute, planted)

    for number, bug in enumerate(bugs, 1):
        plant(number, *bug)

    def switched(*args):
        switch["bug"] = args[-1]
        return move(*args[:-1])

    return switched
