"""What the runner asks of one data set: its inputs, room for its draws, and a verdict on them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from msm_jax._data import atoms, choosing, packing, rows
from msm_jax._data.rows import Prepared
from msm_jax._inference import chains, sizing
from msm_jax._inference.chains import Chain
from msm_jax._inference.planning import Plan
from msm_jax._model import priors
from msm_jax._model.priors import Prior, sparser_sticks
from msm_jax._numerics import binary_tree
from msm_jax._posterior import diagnostics
from msm_jax._posterior.diagnostics import Diagnostics
from msm_jax._posterior.fit import Fit
from msm_jax._posterior.record import Draws, Origin, Record
from msm_jax.gibbs._parts import AbstractParts

Data = TypeVar("Data")
Fitted = TypeVar("Fitted", bound=Record)


@dataclass(frozen=True, eq=False)
class Task(ABC, Generic[Data, Fitted]):
    """This is one data set to fit. Its `number` in the call decides its random stream."""

    number: int
    prepared: Data
    prior: Prior

    @abstractmethod
    def parts(self, plan: Plan) -> AbstractParts:
        """This lays the data out for the sweep."""

    @abstractmethod
    def record(self, plan: Plan, draws: Draws, thinning: int) -> Fitted: ...

    @abstractmethod
    def diagnose(self, fit: Fitted) -> Diagnostics: ...

    def prior_for(self, plan: Plan) -> Prior:
        return priors.with_values(self.prior, {"depth": plan.depth})

    def inputs(self, plan: Plan) -> Chain:
        """This gives all the data set's chains."""
        # Uniform leaves let `alpha=1` and `alpha=1.0` share a compiled program.
        prior = jax.tree.map(lambda leaf: np.asarray(leaf, plan.dtype), self.prior_for(plan))
        seeds = chains.chain_seeds(plan.key, self.number, plan.num_chains)
        return Chain(seeds, self.parts(plan), prior)

    def empty_draws(self, plan: Plan) -> Draws:
        size, learned = binary_tree.num_nodes(plan.depth), sorted(priors.hyperpriors(self.prior))
        weights = empty(plan, plan.sizing.layout.num_groups, size)
        return Draws(
            weights, empty(plan, size), empty(plan, size), {x: empty(plan) for x in learned}
        )


class ColumnTask(Task[Prepared, Fit]):
    """This fits one variable. Its static methods are the steps that lead to a plan."""

    read = staticmethod(choosing.read)
    prepare = staticmethod(rows.prepare)
    sizing = staticmethod(sizing.of_columns)

    @staticmethod
    def default_prior(method: str = "gibbs") -> Prior:
        """Return `Prior()`, but for SVI, whose runs go astray among many slight kernels."""
        return Prior(**sparser_sticks()) if method == "svi" else Prior()

    def parts(self, plan: Plan) -> AbstractParts:
        bounds = self.prepared.data.preparation.standard_bounds()
        return packing.pack(self.prepared.rows, bounds, plan.sizing.layout, plan.dtype)

    def record(self, plan: Plan, draws: Draws, thinning: int) -> Fit:
        thinning = 1 if plan.method == "svi" else thinning
        draws = self.with_atoms(plan, draws, atoms.draw_chances)
        return Fit(draws, self.prior_for(plan), self.prepared.data, Origin(plan.method, thinning))

    def with_atoms(self, plan: Plan, draws: Draws, draw: Callable) -> Draws:
        """Return the draws with those of the point masses, which are independent of the mixture."""
        data, shape = self.prepared.data, draws.locations.shape[:2]
        if not data.preparation.atoms:
            return draws
        # This is the stream of a chain that is never run.
        seed = chains.chain_seeds(plan.key, self.number, plan.num_chains + 1)[-1]
        drawn = draw(data, np.random.default_rng(seed), shape[0] * shape[1])
        return draws._replace(atoms=drawn.reshape(shape + drawn.shape[1:]))

    def diagnose(self, fit: Fit) -> Diagnostics:
        return diagnostics.diagnose(fit, fit.indices(None))


def empty(plan: Plan, *shape: int) -> Any:
    """This makes room for one array of a fit's draws."""
    return np.empty((plan.num_chains, plan.stage.num_samples, *shape), plan.dtype)
