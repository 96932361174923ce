"""What the runner asks of one data set: its inputs, room for its draws, and a verdict on them."""

from typing import Any, NamedTuple

import jax
import numpy as np

from msm_jax._data import design, packing
from msm_jax._data.joint import packing as joint_packing
from msm_jax._data.joint.table import JointTable
from msm_jax._data.rows import Prepared
from msm_jax._inference import chains
from msm_jax._inference.chains import Chain
from msm_jax._inference.planning import Plan
from msm_jax._model import priors
from msm_jax._model.effects import Effects
from msm_jax._model.joint_prior import Shared
from msm_jax._model.priors import Prior
from msm_jax._numerics import heap
from msm_jax._posterior import diagnostics
from msm_jax._posterior.diagnostics import Diagnostics
from msm_jax._posterior.joint import checks
from msm_jax._posterior.joint.record import JointFit
from msm_jax._posterior.record import Draws, Fit, Origin
from msm_jax.gibbs._parts import Parts


class Task(NamedTuple):
    """One data set to fit. Its `number` in the call decides its random stream."""

    number: int
    prepared: Prepared
    prior: Prior

    def record(self, plan: Plan, draws: Draws, thinning: int) -> Fit:
        method, thinning = ("svi", 1) if plan.moves is None else ("gibbs", thinning)
        origin = Origin(method, thinning, self.prepared.bins)
        return Fit(draws, _at_depth(self.prior, plan), self.prepared.data, origin)

    def inputs(self, plan: Plan) -> Chain:
        data, rows = self.prepared.data, self.prepared.rows
        if data.covariates is None:
            parts = packing.pack(rows, data.standard_bounds(), plan.layout, plan.dtype)
        else:
            parts = design.pack(self.prepared, plan.dtype)
        return _chains(plan, self.number, parts, self.prior)

    def empty_draws(self, plan: Plan) -> Draws:
        draws, found = _empty_draws(plan, self.prior), self.prepared.data.covariates
        if found is None:
            return draws
        (shared, own), size = found.widths, heap.num_nodes(plan.depth)
        curves = [_empty(plan, *shape) for shape in [(shared,)] * 2 + [(size, own)] * 2]
        return draws._replace(
            effects=Effects._make([*curves, np.empty_like(draws.locations, bool)])
        )

    @staticmethod
    def diagnose(fit: Fit) -> Diagnostics:
        return diagnostics.diagnose(fit, fit.indices(None))


class JointTask(NamedTuple):
    """The same for a table of several variables."""

    table: JointTable
    prior: Prior

    def record(self, plan: Plan, draws: Draws, thinning: int) -> JointFit:
        shared = {} if self.prior.spike is None else {"pooling": draws.effects.pooling}
        draws = Draws(*draws[:3], draws.hyperparameters | shared)
        return JointFit(draws, _at_depth(self.prior, plan), self.table, Origin("gibbs", thinning))

    def inputs(self, plan: Plan) -> Chain:
        return _chains(plan, 0, joint_packing.pack(self.table, plan.dtype), self.prior)

    def empty_draws(self, plan: Plan) -> Draws:
        dim = plan.layout.dim
        shared = Shared(_empty(plan, dim, dim), _empty(plan))
        return _empty_draws(plan, self.prior, dim)._replace(effects=shared)

    @staticmethod
    def diagnose(fit: JointFit) -> Diagnostics:
        return checks.diagnose(fit)


def _at_depth(prior: Prior, plan: Plan) -> Prior:
    return priors.with_values(prior, {"depth": plan.depth})


def _chains(plan: Plan, number: int, parts: Parts, prior: Prior) -> Chain:
    # Uniform leaves let `alpha=1` and `alpha=1.0` share a compiled program.
    prior = jax.tree.map(lambda leaf: np.asarray(leaf, plan.dtype), _at_depth(prior, plan))
    return Chain(chains.chain_seeds(plan.key, number, plan.num_chains), parts, prior)


def _empty(plan: Plan, *shape: int) -> Any:
    return np.empty((plan.num_chains, plan.stage.num_samples, *shape), plan.dtype)


def _empty_draws(plan: Plan, prior: Prior, *event: int) -> Draws:
    size = heap.num_nodes(plan.depth)
    return Draws(
        _empty(plan, plan.layout.num_groups, size),
        _empty(plan, *event, size),
        _empty(plan, *event, *event, size),
        {name: _empty(plan) for name in sorted(priors.hyperpriors(prior))},
    )
