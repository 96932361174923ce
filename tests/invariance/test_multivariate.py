"""Geweke's test of the sweep over several variables, with a bug planted in each of its moves.

The prior and the rows are drawn from the model as the manual states it, without `JointPrior`.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from msm_jax import Prior, sticks
from msm_jax._model import priors
from msm_jax._multivariate.data.whitening import Frame
from msm_jax._multivariate.model import joint_prior, matrices, normal_kernels, wishart
from msm_jax._multivariate.model.joint_prior import JointPrior, Shared, pooling_prior
from msm_jax._multivariate.moves import imputation, moment_matching, observations, split_merge
from msm_jax._multivariate.moves.imputation import Gaps, LevelCells, RoundingCells
from msm_jax._multivariate.moves.observations import Vectors
from msm_jax._multivariate.moves.sweep import Joint, Members
from msm_jax._numerics import variates
from msm_jax.gibbs import State, _sweep
from msm_jax.gibbs._moves import Moves
from msm_jax.gibbs._weights import Single
from tests.invariance.geweke import BLOCK, DRAWS, FIXED, LIMIT, JointChecks, with_planted
from tests.invariance.joint_reference_sampler import cell_levels, draw_wishart

pytestmark = pytest.mark.slow

SIZE, CAPACITY = 7, 8
PRESENT = np.arange(CAPACITY) < SIZE
CUTS = np.array([-np.inf, -1.5, 2.0, np.inf])


class BatchedChecks(JointChecks):
    """Geweke's test with the draws made in NumPy, which halves the compiling.

    A block of chains runs as one, since a sweep this small is mostly overhead. The move is
    `move(seed, state, bug) -> state`, and finds its rows in the state's `effects`.
    """

    def __init__(self, prior, dim, move, watch, *, new_rows=True):
        self._prior, self._dim, self._new_rows = prior, dim, new_rows
        self._move = jax.jit(
            jax.vmap(lambda key, *x: move(variates.seed_from(key), *x), (0, 0, None))
        )
        self._watch = jax.jit(jax.vmap(watch))

    def _blocks(self, count, calibrating, thinning, bug):
        rng = np.random.default_rng(11)
        for block in jax.random.split(jax.random.key(11), (count, DRAWS, BLOCK)):
            state = with_rows(rng, draw_states(rng, self._prior, self._dim))
            trace = [self._watch(state)]
            for keys in block:
                state = jax.device_get(self._move(keys, state, bug))
                trace.append(self._watch(state))
                state = with_rows(rng, state) if self._new_rows else state
            yield np.stack(trace, 1)


def misled(owner, name, change):
    """A bug that hands a function the wrong arguments."""
    true = getattr(owner, name)
    return owner, name, lambda _, *args: true(*change(*args))


def with_factors_times(multiple):
    return lambda seed, rows, x, *rest: (
        seed,
        rows,
        x._replace(variances=multiple * x.variances),
        *rest,
    )


def only_splits(new, *args):
    merged = (new.counts > 0).sum() < (args[-1].counts > 0).sum()
    return jax.tree.map(lambda a, b: jnp.where(merged, a, b), args[-1], new)


BUGS_IN_LEARNING = {
    "rows leave closed nodes": misled(
        Vectors,
        "allocate",
        lambda *args: (*args[:-1], jnp.full_like(args[-1], observations.UNALLOCATED)),
    ),
    "label switching inverts the cell's mass": (
        JointPrior,
        "log_normaliser",
        lambda x, law, scale: x - scale * jnp.log(4),
    ),
    "rows stay when their cluster moves": (Joint, "relabelled", lambda x, parts, old, _: old),
    "k has no normaliser": (JointPrior, "variance_log_normaliser", lambda x, _: 0 * x),
    "lam and decay ignore the shape": misled(
        JointPrior,
        "variance_statistic",
        lambda law, x: (JointPrior(law.line, law.shared._replace(shape=jnp.eye(law.dim))), x),
    ),
    "the shape has a degree of freedom too many": (
        joint_prior,
        "sample_shape",
        lambda x, seed, freedom, rate: x * (1 + 1 / freedom),
    ),
    "the pooling has no Jacobian": (
        type(pooling_prior()),
        "log_prob",
        lambda x, law, value: x - jnp.log(value),
    ),
}

BUGS_IN_IMPUTING = {
    "allocation flattens the weights": misled(
        Vectors,
        "allocate",
        lambda rows, seed, x, *rest: (rows, seed, x._replace(log_weights=x.log_weights / 2), *rest),
    ),
    "gaps are filled too widely": misled(imputation, "fill_gaps", with_factors_times(0.6)),
    "rounded values ignore their kernel": misled(
        imputation, "move_within_cells", with_factors_times(0)
    ),
    "rounded values lose their offsets": (
        imputation,
        "move_within_cells",
        lambda x, *args: (x[0], args[-1]),
    ),
    "latent values have too wide a kernel": misled(
        imputation, "move_within_levels", with_factors_times(0.5)
    ),
    "locations count each row twice": misled(
        normal_kernels,
        "move_locations",
        lambda seed, law, x, *rest: (seed, law, x._replace(counts=2 * x.counts), *rest),
    ),
    "spike ignores the shape": (JointPrior, "shape_log_density", lambda x, _: 0 * x),
}

BUGS_IN_COVARIANCES = {
    "Bartlett's diagonal is upside down": (wishart, "gamma_shapes", lambda x, *_: x[::-1]),
    "the scatter is about the mean": (
        normal_kernels,
        "scatter_about",
        lambda x, own, _: own.detail,
    ),
}

BUGS_IN_SPLITS = {
    "merges are refused": (split_merge, "split_or_merge", only_splits),
    "the locations' proposal is left out": (split_merge, "_locate", lambda x, *_: (x[0], 0 * x[1])),
    "the cell's mass is left out": (
        JointPrior,
        "log_cell_factor",
        lambda x, law, scale: x - scale * jnp.log(2),
    ),
    "G0 is half too dense": (JointPrior, "location_log_density", lambda x, *_: x + jnp.log(1.5)),
}

BUGS_IN_GAPS = {
    "the values move without the node": (imputation, "fill_gaps", lambda x, *a: (x[0], a[-1])),
    "the node moves without the values": (imputation, "fill_gaps", lambda x, *a: (a[-2], x[1])),
    "no determinants": (matrices, "log_diagonal", lambda x, *_: 0 * x),
}

LEARNED = FIXED.replace(
    depth=3,
    base="student",
    k=dist.Uniform(1.5, 4.0),
    lam=dist.Uniform(0.3, 2.5),
    decay=dist.Uniform(0.3, 0.9),
    spike=1.5,
)
# Wide kernels, or else in four dimensions a row would have no choice of node.
OVERLAPPING = FIXED.replace(lam=10.0, decay=0.8, spike=dist.Uniform(1.0, 20.0))


class Scenario(NamedTuple):
    prior: Prior
    dim: int
    bugs: dict
    double: bool = False
    imputed: bool = False
    open_nodes: int | None = None


SCENARIOS = {
    "learned, with few nodes open": Scenario(LEARNED, 2, BUGS_IN_LEARNING, open_nodes=4),
    "missing, rounded and discrete, in float64": Scenario(
        OVERLAPPING, 4, BUGS_IN_IMPUTING, double=True, imputed=True
    ),
    "nothing shared": Scenario(OVERLAPPING.replace(spike=None), 3, BUGS_IN_COVARIANCES),
}


def draw_shared(rng, spike, dim):
    if spike is None:
        return np.tile(np.eye(dim), (BLOCK, 1, 1, 1)), np.zeros((BLOCK, 1))
    freedom = 2 * np.broadcast_to(spike, BLOCK)[:, None] + dim - 1
    shape = draw_wishart(rng, freedom, freedom[..., None, None] * np.eye(dim))
    key = jax.random.key(rng.integers(2**31))
    return shape, np.asarray(pooling_prior().sample(key, (BLOCK, 1)))


def draw_states(rng, prior, dim):
    """A block of states from a prior whose learned hyperparameters are uniform."""
    learned = {
        name: rng.uniform(law.low, law.high, BLOCK)
        for name, law in priors.hyperpriors(prior).items()
    }
    k, lam, decay = (
        np.broadcast_to(learned.get(name, getattr(prior, name)), BLOCK)[:, None]
        for name in ("k", "lam", "decay")
    )
    scales, lower, upper = cell_levels(prior.depth, dim)
    passing = prior.alpha + prior.delta * (scales[: len(scales) // 2] + 1)
    stop, right = (
        np.log(np.divide(*(rng.gamma(x, size=(BLOCK, 1, len(passing))) for x in shapes)))
        for shapes in [(1 - prior.delta, passing), (prior.beta, prior.beta)]
    )
    base = stats.norm if prior.base == "normal" else partial(stats.t, 2)
    locations = base(prior.mu0, prior.kappa0**0.5).ppf(
        rng.uniform(lower, upper, (BLOCK, *lower.shape))
    )

    shape, pooling = draw_shared(rng, learned.get("spike", prior.spike), dim)
    freedom = (1 + pooling) * (2 * k + dim - 1) * np.ones(len(scales))
    rate = ((1 + pooling) * 2 * lam * decay**scales)[..., None, None] * shape
    # P = R'R with R lower triangular is Cholesky's factorisation with the axes reversed.
    factors = np.linalg.cholesky(draw_wishart(rng, freedom, rate)[..., ::-1, ::-1])[..., ::-1, ::-1]
    kernels = locations.swapaxes(1, 2), factors.swapaxes(1, 3)
    members = Members(Shared(shape[:, 0], pooling[:, 0]), None)
    return State(stop, right, *kernels, learned, np.zeros(BLOCK, np.int32), effects=members)


def with_rows(rng, state):
    """A block of states, with new nodes and rows."""
    log_weights = np.asarray(jax.jit(sticks.log_weights)(state.stop, state.right))
    nodes = (log_weights + rng.gumbel(size=(BLOCK, CAPACITY, log_weights.shape[-1]))).argmax(-1)
    means, factors = (x[np.arange(BLOCK)[:, None], ..., nodes] for x in state[2:4])
    values = means + np.linalg.solve(factors, rng.normal(size=(*means.shape, 1)))[..., 0]
    nodes = np.where(PRESENT, nodes, observations.UNALLOCATED).astype(np.int32)
    members = Members(state.effects.shared, nodes, values.swapaxes(1, 2) * PRESENT)
    return state._replace(effects=members)


class Table:
    """Four oblique columns. Rows 0 to 3 miss some, two are coarsely rounded, and one has levels."""

    def __init__(self):
        self.axes = np.eye(4) + np.random.default_rng(0).normal(size=(4, 4)) / 2
        frame = Frame(np.zeros(4), np.ones(4), self.axes)
        self.missing = np.zeros((4, CAPACITY), bool)
        self.missing[[0, 1, 3, 0, 2, 3, 2], [0, 1, 1, 2, 2, 2, 3]] = True
        self.widths = np.array([[0], [4.0], [0], [2.5]]) * (PRESENT & ~self.missing)
        self.widths[1, 4] = 0
        bases = np.moveaxis(frame.open_directions(self.missing.T[:4]), 0, -1)
        self.gaps = Gaps(
            jnp.array([0, 1, 2, 3, CAPACITY], jnp.int32), jnp.pad(bases, [(0, 0), (0, 0), (0, 1)])
        )
        self.rounded = RoundingCells(
            jnp.asarray(frame.directions[1::2]), jnp.asarray(self.widths[1::2])
        )

    def levels(self, told):
        level = told[2].astype(int)
        ends = jnp.where(
            self.missing[2], CUTS[[0, -1], None], jnp.array(CUTS)[jnp.stack([level, level + 1])]
        )
        return LevelCells(
            jnp.asarray(self.axes[2:3]), jnp.linalg.inv(self.axes).T[2:3], *ends[:, None]
        )

    def record(self, values):
        """What the table says of these rows, and their offsets from that."""
        x, rounded = self.axes @ values, self.widths > 0
        told = jnp.where(rounded, jnp.round(x / np.where(rounded, self.widths, 1)) * self.widths, x)
        told = told.at[2].set(jnp.digitize(x[2], CUTS[1:-1]) * PRESENT)
        return told * ~self.missing, ((x - told) * rounded)[1::2]


def watch(state):
    """Bounded or light-tailed statistics, of which many tie the rows to their kernels."""
    shared, nodes, values = state.effects[:3]
    nodes, values, weights = nodes[:SIZE], values[:, :SIZE], jnp.exp(state.log_weights[0])
    bent, factors = jnp.tanh(state.locations), state.variances
    log_roots = jnp.log(jnp.diagonal(factors))
    errors = jnp.einsum("ijn,jn->in", factors[..., nodes], values - state.locations[:, nodes])
    distances = jnp.log1p((errors**2).sum(0))
    together = nodes[:, None] == nodes
    slants = jnp.tanh(factors[1, 0] / factors[1, 1])
    scales = jnp.floor(jnp.log2(nodes + 1.5))
    own = [
        (1 / together.sum(1)).sum(),
        together.mean(),
        scales.mean(),
        weights[nodes].mean(),
        weights[nodes[:4]].mean(),
        distances[:4].mean(),
        distances[4:].mean(),
        jnp.log1p((together @ errors.T) ** 2 / together.sum(1)[:, None]).mean(),
        jnp.tanh(errors[0] * errors[-1]).mean(),
        (jnp.tanh(errors) * bent[:, nodes]).mean(),
        (scales * log_roots[nodes].mean(1)).mean(),
        jnp.tanh(values**2).mean(),
        weights @ weights,
        weights @ (bent**2).mean(0),
        weights @ bent[0],
        weights @ log_roots[:, 0],
        weights @ log_roots[:, -1],
        weights @ slants**2,
        weights @ slants * jnp.tanh(shared.shape[0, 1]),
        jnp.log(shared.shape[0, 0]),
        jnp.log(shared.shape[-1, -1]),
        jnp.log(shared.shape[0, 0]) * (weights @ log_roots[:, 0]),
        jnp.tanh(shared.shape[0, 1]) ** 2,
        jnp.log1p(shared.pooling),
        jnp.log1p(shared.pooling) * (weights @ log_roots.var(1)),
    ]
    logs = {name: jnp.log(value) for name, value in state.hyperparameters.items()}
    if "lam" in logs:
        own += [logs["lam"] ** 2, logs["lam"] * (weights @ log_roots.mean(1))]
    if "spike" in logs:
        oddness = jnp.trace(shared.shape) - jnp.linalg.slogdet(shared.shape)[1] - len(bent)
        # Times A's degrees of freedom, that is near chi-squared with d (d + 1) / 2 = 10.
        own += [jnp.log((2 * state.hyperparameters["spike"] + len(bent) - 1) * oddness / 10) ** 2]
    return jnp.concatenate([weights[:2], bent[1, 3:5], jnp.stack([*own, *logs.values()])])


def checks_of(monkeypatch, scenario):
    prior, table = scenario.prior, Table() if scenario.imputed else None
    if scenario.open_nodes:
        monkeypatch.setattr(observations, "_OPEN_NODES", scenario.open_nodes)

    def move(seed, state):
        shared, nodes, values = state.effects[:3]
        rows, members = Vectors(values, jnp.int32(SIZE)), Members(shared, nodes)
        if table:
            told, offsets = table.record(values)
            rows = Vectors(
                np.linalg.inv(table.axes) @ told,
                rows.count,
                table.gaps,
                table.rounded,
                table.levels(told),
            )
            members = members._replace(values=values, offsets=offsets)
        # In sweep 0 every move is due.
        state = state._replace(sweeps=jnp.int32(0), effects=members)
        given = Joint.of(rows), prior, Moves(), jnp.array(False)
        state = _sweep.sweep(seed, state, *given)[0]
        if table:
            # A move that rewrote the table could keep the joint law. Make it spoil the rows.
            values, offsets = state.effects.values, state.effects.offsets
            after = table.record(values)
            errors = jnp.abs(after[0] - told).max() + jnp.abs(after[1] - offsets).max()
            values = jnp.where(errors < 1e-6, values, 1e6)
        return state._replace(effects=state.effects._replace(values=values, offsets=None))

    planted = with_planted(monkeypatch, move, scenario.bugs.values())
    return BatchedChecks(prior, scenario.dim, planted, watch)


def watch_partition(state):
    """Only the rows' nodes and those nodes' locations, as a split integrates out the rest."""
    nodes, values = state.effects.nodes[:SIZE], state.effects.values[:, :SIZE]
    own, sizes = state.locations[:, nodes], (nodes[:, None] == nodes).sum(1)
    by_row = [
        jnp.log1p(((values - own) ** 2).sum(0)),
        jnp.log1p((own**2).sum(0)),
        *jnp.tanh(own),
        *(jnp.floor(jnp.log2(nodes + 1.5)) == jnp.arange(5)[:, None]),
        *(sizes == jnp.array([1, 2, SIZE])[:, None]),
        1 / sizes,
        sizes * jnp.log1p(nodes),
        (nodes[:, None] == (nodes - 1) // 2).sum(1),
    ]
    return jnp.stack(by_row).mean(1)


def checks_of_splits(monkeypatch):
    prior = FIXED.replace(depth=4, base="student", alpha=2.0, decay=0.8, lam=4.0, spike=2.0)

    def move(seed, state):
        shared, nodes, values = state.effects[:3]
        given = values, Single().law(prior), JointPrior.of(prior, shared)
        counts = (nodes == jnp.arange(state.locations.shape[1])[:, None]).sum(1, dtype=jnp.int32)

        def attempt(turn, partition):
            return split_merge.split_or_merge(
                variates.stream(seed, "turn", turn), *given, partition
            )

        end = jax.lax.fori_loop(
            0, 3, attempt, split_merge.Partition(nodes, counts, state.locations)
        )
        return state._replace(locations=end.locations, effects=Members(shared, end.nodes, values))

    planted = with_planted(monkeypatch, move, BUGS_IN_SPLITS.values())
    return BatchedChecks(prior, 3, planted, watch_partition, new_rows=False)


def checks_of_gaps(monkeypatch):
    table = Table()

    def move(seed, state):
        shared, nodes, values = state.effects[:3]
        values, nodes = imputation.fill_gaps(seed, table.gaps, state.mixture(), values, nodes)
        return state._replace(effects=Members(shared, nodes, values))

    def watch_gaps(state):
        nodes, values = state.effects.nodes[:4], state.effects.values[:, :4]
        factors = state.variances[..., nodes]
        errors = jnp.einsum("ijn,jn->in", factors, values - state.locations[:, nodes])
        by_row = [
            jnp.log1p((errors**2).sum(0)),
            jnp.tanh(errors[0] * errors[-1]),
            jnp.log1p((values**2).sum(0)),
            jnp.log(jnp.diagonal(factors)).sum(1),
            jnp.exp(state.log_weights[0, nodes]),
        ]
        return jnp.concatenate([jnp.stack(by_row).mean(1), *by_row])

    planted = with_planted(monkeypatch, move, BUGS_IN_GAPS.values())
    return BatchedChecks(OVERLAPPING.replace(spike=2.0), 4, planted, watch_gaps, new_rows=False)


def assert_only_bugs_are_caught(checks, bugs, chains):
    assert checks.geweke_z(chains=3000) < LIMIT
    for number, name in enumerate(bugs, 1):
        assert checks.geweke_catches(number, chains), name


@pytest.mark.parametrize("scenario", SCENARIOS.values(), ids=SCENARIOS)
def test_the_sweep_over_several_variables(monkeypatch, scenario):
    with jax.enable_x64(scenario.double):
        assert_only_bugs_are_caught(checks_of(monkeypatch, scenario), scenario.bugs, 750)


def test_splits_and_merges_alone(monkeypatch):
    """With so few rows, a sweep's allocation undoes most of the harm of a wrong split."""
    assert_only_bugs_are_caught(checks_of_splits(monkeypatch), BUGS_IN_SPLITS, 1000)


def test_filling_gaps_alone(monkeypatch):
    """The allocation hides a wrong step on the nodes here too."""
    assert_only_bugs_are_caught(checks_of_gaps(monkeypatch), BUGS_IN_GAPS, 1000)


def watch_fit(state):
    """How well the rows, and their clusters' means, fit their kernels."""
    nodes, values = state.effects.nodes[:SIZE], state.effects.values[:, :SIZE]
    factors, together = state.variances[..., nodes], nodes[:, None] == nodes
    errors = jnp.einsum("ijn,jn->in", factors, values - state.locations[:, nodes])
    by_row = [
        jnp.log1p((errors**2).sum(0)),
        jnp.log1p((together @ errors.T) ** 2 / together.sum(1)[:, None]).mean(1),
        jnp.exp(state.log_weights[0, nodes]),
    ]
    return jnp.hstack([watch_partition(state), jnp.stack(by_row).mean(1)])


@pytest.mark.parametrize("open_nodes", [4, 32])
def test_turning_rows_alone(monkeypatch, open_nodes):
    """In a sweep, the moves that follow hide a wrong turn."""
    monkeypatch.setattr(observations, "_OPEN_NODES", open_nodes)
    bugs = {
        "rows turn from the start of their arcs": misled(
            observations, "turn_columns", lambda table, u, *rest: (table, u / 100, *rest)
        )
    }

    def move(seed, state):
        shared, nodes, values = state.effects[:3]
        nodes = Vectors(values, jnp.int32(SIZE)).allocate(seed, state.mixture(), values, nodes)
        return state._replace(effects=Members(shared, nodes, values))

    planted = with_planted(monkeypatch, move, bugs.values())
    checks = BatchedChecks(OVERLAPPING.replace(spike=2.0), 2, planted, watch_fit, new_rows=False)
    assert_only_bugs_are_caught(checks, bugs, 1000)


def test_moving_locations_alone(monkeypatch):
    """With narrow kernels, or else proposals from the prior would hide the other steps."""
    prior = FIXED.replace(lam=0.1, spike=2.0)
    bugs = {"the steps have too much noise": (JointPrior, "offsets", lambda x, *_: 1.2 * x)}

    def move(seed, state):
        shared, nodes, values = state.effects[:3]
        clusters = Vectors(values, jnp.int32(SIZE)).clusters(values, nodes, state.locations)
        given = JointPrior.of(prior, shared), clusters, state.locations, state.variances
        return state._replace(locations=normal_kernels.move_locations(seed, *given))

    planted = with_planted(monkeypatch, move, bugs.values())
    checks = BatchedChecks(prior, 3, planted, watch_fit, new_rows=False)
    assert_only_bugs_are_caught(checks, bugs, 1000)


def test_dividing_and_uniting_alone(monkeypatch):
    prior = OVERLAPPING.replace(depth=3, alpha=2.0, spike=2.0)
    bugs = {"G0 is thrice too dense": (JointPrior, "location_log_density", lambda x, *_: x + 1.1)}

    def move(seed, state):
        shared, nodes, values = state.effects[:3]
        given = values, Single().law(prior), JointPrior.of(prior, shared)
        counts = (nodes == jnp.arange(state.locations.shape[1])[:, None]).sum(1, dtype=jnp.int32)

        def attempt(turn, partition):
            return moment_matching.divide_or_unite(
                variates.stream(seed, "turn", turn), *given, partition
            )

        end = jax.lax.fori_loop(0, 6, attempt, split_merge.Partition(nodes, counts, *state[2:4]))
        members = Members(shared, end.nodes, values)
        return state._replace(locations=end.locations, variances=end.factors, effects=members)

    def watch_kernels(state):
        factors = state.variances[..., state.effects.nodes[:SIZE]]
        logs, slants = jnp.log(jnp.diagonal(factors)), jnp.tanh(factors[1, 0] / factors[1, 1])
        return jnp.hstack([watch_partition(state), logs.mean(0), logs.var(), (slants**2).mean()])

    planted = with_planted(monkeypatch, move, bugs.values())
    checks = BatchedChecks(prior, 3, planted, watch_kernels, new_rows=False)
    assert_only_bugs_are_caught(checks, bugs, 1000)
