"""A user's model as a pure function from its latent sites to the terms of its log joint."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from msm_jax._model.mixture import Mixture
from msm_jax._model.priors import Prior
from msm_jax._numpyro.tracing import reading, spaces, structure
from msm_jax._numpyro.tracing.reading import Entry, Kind, Latent
from msm_jax._numpyro.tracing.realisations import Realisations
from msm_jax._numpyro.tracing.structure import Site
from msm_jax._numpyro.tracing.uses import Use
from msm_jax._numpyro.tracing.wrappers import Source
from msm_jax._workarounds import apart_from_sums
from msm_jax.gibbs._state import State

Values = dict[str, Array]

_MOST_JOINT = 64
"""How many coordinates are treated jointly, at a cost that grows as their square."""


class Density(NamedTuple):
    own: dict[str, str]
    """Its latent sites, by role."""
    num_groups: int
    space: spaces.SampleSpace
    parts: dict[str, slice]
    """Where each site that is drawn from it lies in its `Realisations`."""
    heard: int = 0
    """How many probabilities the model asks of an indirect density, besides."""
    informed: tuple[str, ...] = ()
    """The observed sites that depend on an indirect density through its latent draws alone."""

    @property
    def size(self) -> int:
        return max([1, *(part.stop for part in self.parts.values())])

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the values in its `Realisations`: (n,), or (d, n)."""
        return (*self.space.event, self.size)

    def site_values(self, state: State, prior: Prior) -> Values:
        values = self.space.values(prior, state)
        return {name: values[role] for role, name in self.own.items()}


@dataclass(frozen=True)
class ModelLayout:
    """What is known of a model without its arrays."""

    densities: dict[str, Density]
    kinds: dict[str, Kind]
    """Of every sample site but the densities' latent ones."""
    shapes: dict[str, tuple[int, ...]]
    """Of the positions of the user's latent sites."""
    size: int
    """How many terms and draws one reading has."""
    has_deterministic: bool
    tied: frozenset[str] = field(default_factory=frozenset)
    """The densities whose priors depend on those sites. To every move but its own sweep, such a
    density is an ordinary distribution."""
    indirect: tuple[str, ...] = ()
    """The densities that the model uses other than by drawing from them, if only to centre them.
    Their sweeps are proposals, which the whole model tests."""

    @property
    def interwoven(self) -> list[str]:
        """The densities whose sweeps are interwoven with moves of the user's sites."""
        return [name for name in self.densities if self.shapes and name not in self.tied]

    @property
    def direct(self) -> list[str]:
        """The interwoven densities whose sweeps need no test."""
        return [name for name in self.interwoven if name not in self.indirect]

    @cached_property
    def drawn(self) -> dict[str, str]:
        """The latent sites that are drawn from an interwoven density, and its name."""
        sources = {name: self.kinds[name].density for name in self.shapes}
        return {name: source for name, source in sources.items() if source in self.interwoven}

    @property
    def with_latents(self) -> list[str]:
        """The densities of the latent sites, in the same order in every process."""
        return sorted(set(self.drawn.values()))

    @cached_property
    def small(self) -> list[str]:
        """The other latent sites, smallest first, as far as `_MOST_JOINT` allows."""
        sizes = {name: math.prod(s) for name, s in self.shapes.items() if name not in self.drawn}
        names = sorted(sizes, key=sizes.__getitem__)
        totals = np.cumsum([sizes[name] for name in names])
        return sorted(name for name, n in zip(names, totals, strict=True) if n <= _MOST_JOINT)

    def members(self, density: str, sites: list[str] | None = None) -> np.ndarray:
        """Return the flags of a density's values at these sites; by default, the latent ones."""
        chosen = np.zeros(self.densities[density].size, bool)
        for name, part in self.densities[density].parts.items():
            chosen[part] = name in (self.drawn if sites is None else sites)
        return chosen

    def blocks(self, density: str) -> list[np.ndarray]:
        """Return the sets of latent draws that move at once: each site's, and the single draws."""
        sites = [name for name, source in self.drawn.items() if source == density]
        dim = self.densities[density].space.dim
        scalars = [name for name in sites if math.prod(self.shapes[name]) == dim]
        sets = [[name] for name in sites if name not in scalars] + [scalars] * bool(scalars)
        return [self.members(density, names) for names in sets]

    def of_site(self, name: str, by_density: Array) -> Array:
        """Return a drawn site's part of an array over its density's values, in the site's shape."""
        density = self.densities[self.drawn[name]]
        values = jnp.broadcast_to(by_density, density.shape)[..., density.parts[name]]
        return values.T.reshape(self.shapes[name])


class NonCentring(NamedTuple):
    """How latent draws move from their positions, and with their law.

    A draw becomes position + shift + on_loc (new loc - loc) + on_scale (new scale - scale).
    """

    shift: Array
    on_loc: Array
    loc: Array
    on_scale: Array
    scale: Array

    @classmethod
    def standard(cls, realised: Realisations, values: Array, chosen: Array) -> Self:
        """Put the chosen draws at these standard values, whatever their law becomes."""
        shift = realised.scale * (values - realised.points())
        share = jnp.broadcast_to(chosen, values.shape).astype(values.dtype)
        return cls(jnp.where(chosen, shift, 0), share, realised.loc, share * values, realised.scale)


class Indirect(NamedTuple):
    """What only the moves of indirect densities read."""

    mixtures: dict[str, Mixture]
    uses: dict[str, list[Use]]
    parameters: dict[str, list[Array]]
    """Of the distribution at each site that some density has as `informed`."""


class Evaluation(NamedTuple):
    entries: dict[str, Entry]
    realisations: dict[str, Realisations]
    priors: dict[str, Prior]
    indirect: Indirect | None = None

    @property
    def position(self) -> Values:
        return {name: e.position for name, e in self.entries.items() if e.position is not None}

    @property
    def values(self) -> Values:
        return {name: e.value for name, e in self.entries.items() if e.value is not None}

    def terms(self, jacobians: bool = True) -> Array:
        """Return the log joint, less the interwoven densities' priors and likelihoods.

        It is a density of the positions, or without `jacobians` of the ordinary sites' values.
        """
        parts = [entry.terms for entry in self.entries.values()]
        parts += [e.log_det for e in self.entries.values() if jacobians and e.log_det is not None]
        return jnp.concatenate([jnp.zeros(0), *parts])


@dataclass(frozen=True)
class Model:
    """A model with its arguments bound, and its densities' latent sites at `own`."""

    layout: ModelLayout
    own: Values
    _evaluate: Callable

    @classmethod
    def of(cls, function: Callable[[], None], layout: ModelLayout, own: Values) -> Self:
        """Return the model under `jit`, so that the many moves that read it share its trace."""

        @jax.jit
        def evaluated(*arguments: Any) -> Evaluation:
            found = evaluate(function, layout, jax.random.key(0), *arguments)
            return found._replace(
                entries=jax.tree.map(apart_from_sums, found.entries),
                realisations=jax.tree.map(apart_from_sums, found.realisations),
            )

        return cls(layout, own, evaluated)

    def read(
        self,
        position: Values,
        noncentring: dict[str, NonCentring] | None = None,
        values: Values | None = None,
        nudges: Values | None = None,
    ) -> Evaluation:
        """Read the model at these positions, or with the ordinary sites at `values`."""
        noncentring = _still(self.layout) | (noncentring or {})
        none = {name: jnp.zeros(self.layout.densities[name].heard) for name in self.layout.indirect}
        return self._evaluate(self.own, position, noncentring, values or {}, none | (nudges or {}))

    def state_of(self, name: str, prior: Prior, sweeps: Array) -> State:
        """Return a sweep's state for one density."""
        density = self.layout.densities[name]
        values = {role: self.own[site] for role, site in density.own.items()}
        return density.space.state(prior, values, sweeps)

    def at(self, own: Values) -> Self:
        """Return the model with some of the densities' sites at other values."""
        return replace(self, own=self.own | own)


def _still(layout: ModelLayout) -> dict[str, NonCentring]:
    return {
        name: NonCentring(*[jnp.zeros(layout.densities[name].shape)] * len(NonCentring._fields))
        for name in layout.with_latents
    }


def ordinary(layout: ModelLayout, at: Evaluation) -> Values:
    """Return the values of the latent sites that no density gave."""
    return {name: x for name, x in at.values.items() if layout.kinds[name].density is None}


def evaluate(
    function: Callable[[], None],
    layout: ModelLayout,
    key: Array,
    own: Values,
    position: Values,
    noncentring: dict[str, NonCentring],
    values: Values,
    nudges: dict[str, Array | None],
) -> Evaluation:
    def choose(site: Site, source: Source | None) -> Latent:
        name = site["name"]
        if name in values:
            return Latent(value=reading.at_step(site, values[name]))
        here = reading.at_step(site, position[name])
        if here.shape != reading.position_shape(site, source):
            reading.unsupported(f"The latent site {name!r} is inside two nested scans or conds")
        if source is None or source.density not in noncentring:
            return Latent(here)
        move = NonCentring(
            *(reading.at_step(site, layout.of_site(name, x)) for x in noncentring[source.density])
        )
        change = move.shift + move.on_loc * (source.law.loc - move.loc)
        return Latent(here + (change + move.on_scale * (source.law.scale - move.scale)))

    trace, _, entries = reading.run(function, key, own, choose, nudges)
    found, realisations = structure.components(trace), {}
    mixtures: Any = {name: found[name].record.mixture for name in layout.densities}
    for name, density in layout.densities.items():
        parts: list[Any] = [entries[site].realised for site in density.parts]
        realisations[name] = realised = spaces.joined(density.space, parts)
        if name in layout.tied:
            terms = [realised.marginal_log_likelihood(mixtures[name])]
            terms += [trace[site]["fn"].log_prob(own[site])[None] for site in density.own.values()]
            entries[density.own["stop"]] = Entry(jnp.concatenate(terms))
    at = Evaluation(entries, realisations, {name: found[name].prior for name in layout.densities})
    if not nudges:
        return at

    def parameters(site: str) -> list[Array]:
        own = entries[site].realised
        leaves = jax.tree.leaves(trace[site]["fn"]) if own is None else (own.loc, own.scale)
        return [jnp.asarray(leaf, float).ravel() for leaf in leaves]

    uses = {name: found[name].record.listener.uses for name in nudges}
    sites = {site for name in nudges for site in layout.densities[name].informed}
    return at._replace(indirect=Indirect(mixtures, uses, {x: parameters(x) for x in sites}))
