"""What differs between a density of one variable and a density of several."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from msm_jax._model import priors
from msm_jax._model.priors import Prior
from msm_jax._multivariate.moves.sweep import SPLIT_PERIOD, Members
from msm_jax._numpyro.distributions import joint_sites, sites
from msm_jax._numpyro.tracing.allocation import Allocation
from msm_jax._numpyro.tracing.joint_allocation import JointAllocation
from msm_jax._numpyro.tracing.joint_realisations import JointRealisations
from msm_jax._numpyro.tracing.realisations import Realisations
from msm_jax.gibbs import _moves
from msm_jax.gibbs._moves import Moves
from msm_jax.gibbs._observations import ABSENT
from msm_jax.gibbs._parts import AbstractParts
from msm_jax.gibbs._state import State

Values = dict[str, Array]


@dataclass(frozen=True)
class Scalar:
    grouped: bool

    dim: ClassVar[int] = 1
    event: ClassVar[tuple[int, ...]] = ()
    allocation: ClassVar[type[Allocation]] = Allocation
    plain_sweeps: ClassVar[int] = 1
    """In a step, if the density is not interwoven."""

    def realised(self, flat: Realisations) -> Realisations:
        """Shape the realisations of all the density's numbers, given in the order of the site."""
        return flat

    def moves(self, prior: Prior, parts: AbstractParts) -> Moves:
        return _moves.choose(prior, parts.observations.capacity)

    def state(self, prior: Prior, values: Values, sweeps: Array) -> State:
        """Make a sweep's state from the values of the sites, by role."""
        return sites.to_state(prior, values, sweeps)

    def values(self, prior: Prior, state: State) -> Values:
        law = priors.kernel_prior(priors.with_values(prior, state.hyperparameters))
        free = sites.free_of(law, state)
        return sites.to_values(prior, free, state.hyperparameters, self.grouped)[0]


@dataclass(frozen=True)
class Vector:
    dim: int

    grouped: ClassVar[bool] = False
    allocation: ClassVar[type[Allocation]] = JointAllocation
    plain_sweeps: ClassVar[int] = SPLIT_PERIOD

    @property
    def event(self) -> tuple[int, ...]:
        return (self.dim,)

    def realised(self, flat: Realisations) -> Realisations:
        return JointRealisations.of(flat, self.dim)

    def moves(self, prior: Prior, parts: AbstractParts) -> Moves:
        return Moves()

    def state(self, prior: Prior, values: Values, sweeps: Array) -> State:
        learned = {name: values[name] for name in priors.hyperpriors(prior)}
        fixed = priors.with_values(prior, learned)
        law = joint_sites.law_at(fixed, self.dim, values)
        locations, factors = joint_sites.to_kernels(law, values)
        stop, right = (x[None] for x in sites.to_logits(fixed, values))
        kernels = jnp.clip(locations, *law.cells()), factors
        return State(stop, right, *kernels, learned, sweeps, effects=Members(law.shared, None))

    def values(self, prior: Prior, state: State) -> Values:
        fixed = priors.with_values(prior, state.hyperparameters)
        kernels = joint_sites.to_values(
            fixed, state.effects.shared, state.locations, state.variances
        )
        sticks = sites.from_logits(fixed, state.stop[0], state.right[0])
        return sticks | kernels | state.hyperparameters


SampleSpace = Scalar | Vector


def of(record: sites.DensityRecord) -> SampleSpace:
    return Scalar(record.num_groups is not None) if record.dim is None else Vector(record.dim)


def joined(space: SampleSpace, parts: list[Realisations]) -> Realisations:
    """Join the realisations of several sites. Without any values, it holds one that is masked."""
    if any(len(part.group) for part in parts):
        return Realisations.joined(parts)
    zeros = jnp.zeros(space.dim)
    return space.realised(
        Realisations(zeros, None, zeros, zeros + 1, jnp.full(space.dim, ABSENT, "int32"))
    )
