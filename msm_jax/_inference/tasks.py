"""What the runner asks of one data set: its inputs, room for its draws, and a verdict on them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

import jax
import numpy as np

from msm_jax._data import masses
from msm_jax._data.dataset import Dataset
from msm_jax._data.options import Options, is_auto
from msm_jax._data.packing import noisy, padding, rows, truncated
from msm_jax._data.packing.rows import Packed
from msm_jax._data.preparing import choosing
from msm_jax._data.reading import columns
from msm_jax._inference import chains, planning, sizing
from msm_jax._inference.chains import Chain
from msm_jax._inference.planning import Plan, Sizing
from msm_jax._model import presets, priors
from msm_jax._model.priors import Prior
from msm_jax._numerics import binary_tree
from msm_jax._posterior import diagnostics
from msm_jax._posterior.diagnostics import Diagnostics
from msm_jax._posterior.fit import Fit, standard_prior
from msm_jax._posterior.record import Draws, Origin, Record
from msm_jax.gibbs._parts import AbstractParts

Data = TypeVar("Data")
Fitted = TypeVar("Fitted", bound=Record)


@dataclass(frozen=True, eq=False)
class Task(ABC, Generic[Data, Fitted]):
    """One data set to fit. Its `number` in the call decides its random stream."""

    number: int
    packed: Data
    prior: Prior
    """With the plan's depth."""
    plan: Plan

    @classmethod
    def of(cls, number: int, packed: Data, prior: Prior, options: Options) -> Self:
        """Return the task with a plan that suits its data."""
        plan = planning.make(cls.sizing(packed, prior, options), options)
        return cls(number, packed, priors.with_values(prior, {"depth": plan.depth}), plan)

    @staticmethod
    @abstractmethod
    def sizing(packed: Data, prior: Prior, options: Options) -> Sizing: ...

    @abstractmethod
    def parts(self) -> AbstractParts:
        """Return the data as the sweep reads them."""

    @abstractmethod
    def record(self, draws: Draws, origin: Origin) -> Fitted: ...

    @abstractmethod
    def diagnose(self, fit: Fitted) -> Diagnostics: ...

    def sampled_prior(self) -> Prior:
        """Return the prior as the sweep reads it."""
        return self.prior

    def inputs(self) -> Chain:
        """Return the inputs of all the data set's chains."""
        # Uniform leaves let `alpha=1` and `alpha=1.0` share a compiled program.
        prior = jax.tree.map(lambda leaf: np.asarray(leaf, self.plan.dtype), self.sampled_prior())
        seeds = chains.chain_seeds(self.plan.key, self.number, self.plan.num_chains)
        return Chain(seeds, self.parts(), prior)

    def empty(self, *shape: int) -> Any:
        """Return room for one array of the draws."""
        plan = self.plan
        return np.empty((plan.num_chains, plan.stage.num_samples, *shape), plan.dtype)

    def empty_draws(self) -> Draws:
        size, groups = binary_tree.num_nodes(self.plan.depth), self.plan.sizing.layout.num_groups
        learned = {name: self.empty() for name in sorted(priors.hyperpriors(self.prior))}
        return Draws(self.empty(groups, size), self.empty(size), self.empty(size), learned)


class ColumnTask(Task[Packed, Fit]):
    """A fit of one variable."""

    sizing = staticmethod(sizing.of_column)
    draw_atoms: Callable = staticmethod(masses.draw_chances)

    @classmethod
    def of_values(cls, y: Any, options: Options, prior: Prior | None = None) -> Self:
        """Return the task of a lone fit: its values read, packed and planned."""
        chosen = priors.single(cls.default_prior(options.method) if prior is None else prior)
        options = options.under(chosen)
        packed = cls.pack(cls.read(y, options, robust=chosen.robust), options, chosen)
        return cls.of(0, packed, prior or cls.default_prior(options.method, packed), options)

    @staticmethod
    def read(y: Any, options: Options, *, robust: bool) -> Dataset:
        """Return the checked and prepared data."""
        return choosing.prepare(columns.read(y, options), options, robust=robust)

    @staticmethod
    def pack(data: Dataset, options: Options, prior: Prior) -> Packed:
        """Return the rows that the likelihood sees, as the prior's kernels need them."""
        if not data.is_plain:
            return (truncated if data.errors is None else noisy).of(data, options)
        family = data.preparation.family(prior.kernel)
        if not family.has_statistics and is_auto(options.bins):
            options = replace(options, bins=rows.NUM_BINS)
        # Only a normal kernel times the tilt is a kernel again.
        return rows.of(data if family.is_normal else data.prepared(tilt=None), options)

    @staticmethod
    def default_prior(method: str = "gibbs", packed: Packed | None = None) -> Prior:
        """Return `Prior()`, but for SVI, whose runs go astray among many slight kernels.

        Groups differ only in their weights. Where they overlap, a prior of few kernels would often
        give them all the same one, and so hide a small difference.
        """
        settings = presets.sparser_sticks() if method == "svi" else {}
        if packed is not None and sizing.is_blurred(packed):
            settings |= presets.fewer_and_wider()
        if packed is not None and sizing.groups_overlap(packed):
            settings |= presets.denser_sticks()
        return Prior(**settings)

    def sampled_prior(self) -> Prior:
        return priors.without_kernel(standard_prior(self.prior, self.packed.data))

    def parts(self) -> AbstractParts:
        family = self.packed.data.preparation.family(self.prior.kernel)
        return padding.parts_of(self.packed, family, self.plan.sizing.layout, self.plan.dtype)

    def record(self, draws: Draws, origin: Origin) -> Fit:
        return Fit(self.with_atoms(draws), self.prior, self.packed.data, origin)

    def with_atoms(self, draws: Draws) -> Draws:
        """Return the draws with those of the point masses, which are independent of the mixture."""
        if not self.packed.data.preparation.atoms:
            return draws
        return draws._replace(atoms=self._atoms[:, : draws.locations.shape[1]])

    @cached_property
    def _atoms(self) -> np.ndarray:
        count, size = self.plan.num_chains, self.plan.stage.num_samples
        # This is the stream of a chain that is never run.
        seed = chains.chain_seeds(self.plan.key, self.number, count + 1)[-1]
        drawn = self.draw_atoms(self.packed.data, np.random.default_rng(seed), count * size)
        return drawn.reshape(count, size, *drawn.shape[1:])

    def diagnose(self, fit: Fit) -> Diagnostics:
        return diagnostics.diagnose(fit, fit.indices(None))
