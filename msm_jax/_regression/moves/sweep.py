"""The parts of the sweep under covariates. Given their effects, residuals are a plain sample."""

from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from msm_jax._model.clusters import ClusterStatistics
from msm_jax._model.mixture import Mixture
from msm_jax._model.priors import Prior
from msm_jax._numerics import pytrees, variates
from msm_jax._numerics.categorical import column_log_sums, draw_by_mass, look_up, scaled_exp
from msm_jax._numerics.variates import Seed, stream
from msm_jax._regression.model import spike_and_slab
from msm_jax._regression.model.effects import Effects, Placement, gate, predict
from msm_jax._regression.model.spike_and_slab import GATES, SLOPES, SPREAD, TREND, Design, Latents
from msm_jax._regression.moves import curves, gaps, gates, inclusion
from msm_jax._regression.moves.curves import AllocatedRows
from msm_jax._regression.moves.gaps import Completions
from msm_jax._regression.moves.observations import Rowwise
from msm_jax._regression.moves.transfers import transfer
from msm_jax._workarounds import materialise
from msm_jax.gibbs._parts import ScalarParts
from msm_jax.gibbs._state import State

_FEW_COVARIATES = 4


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Regression(ScalarParts[Rowwise, Latents]):
    design: Design
    completions: Completions | None = None

    def first_effects(self, seed: Seed, size: int, fixed: Prior) -> Latents:
        lower, upper = self.observations.lower, self.observations.upper
        guess = jnp.clip(self.design.shared.predict(self.design.pilot), lower, upper)
        values = jnp.where(jnp.isinf(upper - lower), guess, lower + (upper - lower) / 2)
        latents = spike_and_slab.start(seed, self.design, values, size)
        if self.completions is None:
            return latents
        chosen = jnp.arange(len(values), dtype=jnp.int32) % self.completions.columns.shape[1]
        return latents._replace(completions=chosen)

    def grown(self, sweeps: Array, until: Array | int) -> Self:
        """Return the parts with slopes and gates that are nearly flat for half of a warm-up.

        The shared curves so take what they can first, as kernels that stand in for them seldom let
        go. With many covariates those curves are stiff, and the kernels are needed from the start.
        """
        early = (sweeps < until) & (spike_and_slab.num_covariates(self.design) <= _FEW_COVARIATES)
        progress = jnp.where(early, sweeps / jnp.maximum(until, 1), 1).astype(self.dtype)
        log_scale = 2 * jnp.log(jnp.clip(2 * progress - 1, 0.05, 1))
        return replace(self, design=self.design._replace(log_own_scale=log_scale))

    def relabelled(self, effects: Latents, source: Array) -> Latents:
        own = {name: getattr(effects, name) for name in ("slopes", "gates")}
        return effects._replace(**pytrees.take(source, own))

    def drawn(self, effects: Latents) -> Effects:
        return spike_and_slab.effects_of(self.design, effects)

    def assign(
        self, seed: Seed, mixture: Mixture, state: State[Latents], fixed: Prior
    ) -> tuple[State[Latents], Self, ClusterStatistics]:
        """Update any missing covariates, and then all else given those."""
        if (completions := self.completions) is None:
            return self._assign(seed, mixture, state, fixed)
        latents, count = state.effects, completions.columns.shape[1]
        assert latents.completions is not None

        def log_likelihood(chosen: Array) -> Array:
            return self._log_densities(completions.design(self.design, chosen), mixture, latents)

        chosen = gaps.update(stream(seed, "gaps"), count, latents.completions, log_likelihood)
        completed = replace(self, design=completions.design(self.design, chosen))
        state = state._replace(effects=latents._replace(completions=chosen))
        return completed._assign(seed, mixture, state, fixed)

    def _log_densities(self, design: Design, mixture: Mixture, latents: Latents) -> Array:
        """Return each row's log density, with its node summed out; (n,)."""
        logs, _ = self._log_terms(design, mixture, latents)
        table = materialise(gate(design.own.predict(self.drawn(latents).gates)))
        admitted = predict(jnp.exp(mixture.log_weights[0]), table)
        return column_log_sums(materialise(logs + jnp.log(table))) - jnp.log(admitted)

    def _log_terms(
        self, design: Design, mixture: Mixture, latents: Latents
    ) -> tuple[Array, tuple[Array, Array, Array]]:
        """Return log(weight x kernel) by node and row, and the trend, slopes and log scale."""
        effects, ((log_weights,), locations, variances) = self.drawn(latents), mixture
        trend, log_scale = map(design.shared.predict, (effects.trend, effects.spread))
        slopes = design.own.predict(effects.slopes)
        own = locations[:, None], variances[:, None], latents.values
        logs = Placement.of(trend + slopes, log_scale).log_density(self.kernels, *own)
        return log_weights[:, None] + logs, (trend, slopes, log_scale)

    def _assign(
        self, seed: Seed, mixture: Mixture, state: State[Latents], fixed: Prior
    ) -> tuple[State[Latents], Self, ClusterStatistics]:
        """Update gates, weights, nodes, the other curves, rejections and inclusions."""
        design, present = self.design, self.observations.present
        laws = self._laws(state.effects)
        latents, weights, table, rows = self._allocate(
            stream(seed, "allocation"), mixture, state.effects, fixed
        )
        counts = jnp.zeros(len(weights), jnp.int32).at[rows.nodes].add(present)
        shares = counts.astype(weights.dtype) / present.sum(dtype=weights.dtype)

        slopes, rows = curves.update_slopes(
            stream(seed, "slopes"), latents.slopes, laws[SLOPES], design.own, rows, shares
        )
        trend, rows = curves.update_trend(
            stream(seed, "trend"), latents.trend, laws[TREND], design.shared, rows
        )
        spread, rows = curves.update_spread(
            stream(seed, "spread"), latents.spread, laws[SPREAD], design.shared, rows
        )
        latents = latents._replace(trend=trend, spread=spread, slopes=slopes, values=rows.values)

        rejected = gates.rejections(stream(seed, "rejections"), weights, table, present)
        latents = inclusion.update(
            stream(seed, "inclusion"), design, latents, counts > 0, counts + rejected > 0
        )
        observations, clusters = self.observations.clustered(
            stream(seed, "clusters"),
            self.kernels,
            mixture[1:],
            rows.nodes,
            (rows.values, rows.placement()),
        )
        parts = replace(self, observations=observations)
        return state._replace(effects=latents), parts, clusters._replace(rejected=rejected[None])

    def _laws(self, latents: Latents) -> list[spike_and_slab.CurveLaw]:
        return spike_and_slab.curve_laws(self.design, latents.active, latents.chances)

    def _allocate(
        self, seed: Seed, mixture: Mixture, latents: Latents, fixed: Prior
    ) -> tuple[Latents, Array, Array, AllocatedRows]:
        """Move the gates and the weights, then draw each row's node and value."""
        design, values, present = self.design, latents.values, self.observations.present
        (log_weights,) = mixture.log_weights
        logs, (trend, slopes, log_scale) = self._log_terms(design, mixture, latents)
        masses = materialise(scaled_exp(logs))
        gate_law, weights = self._laws(latents)[GATES], jnp.exp(log_weights)
        moved, table = gates.update(
            stream(seed, "gates"), latents.gates, gate_law, design.own, weights, masses, present
        )
        change = transfer(
            stream(seed, "transfer"), self.weights.law(fixed), log_weights, masses, table, present
        )

        u = variates.uniform(stream(seed, "nodes"), values.shape, values.dtype)
        nodes = draw_by_mass(masses * table * materialise(jnp.exp(change))[:, None], u)
        location, variance = (look_up(x, nodes) for x in mixture[1:])
        slope = look_up(slopes, nodes, jnp.arange(len(nodes)))
        rows = AllocatedRows(
            self.kernels, values, nodes, present, location, variance, trend, slope, log_scale
        )
        own = rows.placement().apply(location, variance)
        values = self.observations.impute(stream(seed, "values"), self.kernels, *own, values)
        return (
            latents._replace(gates=moved),
            jax.nn.softmax(log_weights + change),
            table,
            rows._replace(values=values),
        )
