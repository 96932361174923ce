"""One NUTS transition of the user's sites, given the densities.

NUTS moves a displacement that starts at 0 in every step, in units of about one posterior sd. So
its numbers are of order 1 whatever the model's units, and the mass matrix that NumPyro learns from
them fits the conditional law that NUTS faces, not the far wider marginal one along a ridge.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from numpyro.infer import NUTS

from msm_jax._numerics import variates
from msm_jax._numerics.variates import Seed, stream
from msm_jax._numpyro.moves.tuning import Tuning
from msm_jax._numpyro.tracing.allocation import Allocation
from msm_jax._numpyro.tracing.model import Evaluation, Model, NonCentring, Values
from msm_jax._numpyro.tracing.realisations import Realisations

_HEAVY = 16
"""How many kernels NUTS sums an observation over. They hold nearly all of the weight.
Kernels of d variables cost more, so it takes 1 / d as many."""


class Nuts(NamedTuple):
    """NumPyro's NUTS with the user's options."""

    options: dict[str, Any]
    num_warmup: int

    @property
    def rescales(self) -> bool:
        """A mass matrix or a fixed step that the user gives is in the model's own coordinates."""
        given = self.options.get("inverse_mass_matrix") is not None
        return not given and self.options.get("adapt_step_size", True)

    def _kernel(self, potential: Callable, zeros: Values) -> NUTS:
        dense = self.options.get("dense_mass", False)
        # As for a model, so that the mass matrix is a dict of blocks.
        blocks = dense if isinstance(dense, list) else [tuple(sorted(zeros))] * bool(dense)
        return NUTS(potential_fn=potential, **self.options | {"dense_mass": blocks})

    def first_state(self, key: Array, position: Values) -> Any:
        def bowl(step: Values) -> Array:
            return (ravel_pytree(step)[0] ** 2).sum() / 2

        zeros = jax.tree.map(jnp.zeros_like, position)
        return self._kernel(bowl, zeros).init(key, self.num_warmup, zeros)._replace(z=position)

    def _advance(self, seed: Seed, state: Any, potential: Callable, origin: Values) -> Any:
        # Unless an option names sites, NUTS sees one flat vector, which compiles much sooner.
        flat, unravel = ravel_pytree(origin)
        named = isinstance(self.options.get("dense_mass"), list) or not self.rescales
        start = origin if named else {"flat": flat}

        def unpack(x: Values) -> Values:
            return x if named else unravel(x["flat"])

        init_key, key = (variates.light_key(stream(seed, name)) for name in ("init", "step"))
        kernel = self._kernel(lambda x: potential(unpack(x)), start)
        fresh = kernel.init(init_key, self.num_warmup, start)
        learned = state.adapt_state._replace(rng_key=init_key)
        moved = kernel.sample(
            state._replace(
                z=start,
                z_grad=fresh.z_grad,
                potential_energy=fresh.potential_energy,
                adapt_state=_shaped_like(fresh.adapt_state, learned),
                rng_key=key,
            ),
            (),
            {},
        )
        learned = moved.adapt_state._replace(rng_key=state.adapt_state.rng_key)
        return moved._replace(
            z=unpack(moved.z),
            z_grad=unpack(moved.z_grad),
            adapt_state=_shaped_like(state.adapt_state, learned),
            rng_key=state.rng_key,
        )

    def transition(
        self,
        seed: Seed,
        state: Any,
        model: Model,
        tuning: Tuning,
        allocations: dict[str, Allocation],
        log_weights: dict[str, Array],
    ) -> tuple[Any, Evaluation]:
        """Return the next state, whose `z` is the position, and the model there."""
        layout, position = model.layout, state.z
        at, zeros = model.read(position), jax.tree.map(jnp.zeros_like, position)
        held = tuning.held(layout)
        noncentring, units, unused = _latent_coordinates(model, tuning, at, allocations)
        unravel = ravel_pytree({name: zeros[name] for name in layout.small})[1]
        mixtures = {
            name: _choices(
                at.realisations[name], allocation, log_weights[name], layout.members(name)
            )
            for name, allocation in allocations.items()
        }
        unused = unused | held if self.rescales else {}
        whitening = tuning.whitening * _caution(model, tuning, at, mixtures)

        def read(step: Values) -> Evaluation:
            if not self.rescales:
                return model.read(jax.tree.map(jnp.add, position, step))
            joint = ravel_pytree({name: step[name] for name in layout.small})[0]
            moves = unravel((whitening * joint).sum(1))
            moves |= {name: unit * step[name] for name, unit in (tuning.units | units).items()}
            return model.read(jax.tree.map(jnp.add, position, moves), noncentring)

        def potential(step: Values) -> Array:
            moved = read(step)
            total = moved.terms().sum()
            for name, mixture in mixtures.items():
                total += moved.realisations[name].log_likelihood(*mixture).sum()
            # Coordinates that move nothing need a law of their own, or NUTS would never turn.
            for name, flags in unused.items():
                total -= jnp.where(flags, step[name] ** 2, 0).sum() / 2
            return -total

        target = self.options.get("target_accept_prob", 0.8) * _attainable(at, allocations)
        tuned = self._replace(options=self.options | {"target_accept_prob": target})
        state = tuned._advance(
            stream(seed, "transition"),
            state,
            potential,
            zeros | _unused_draws(stream(seed, "unused"), unused),
        )
        moved = read(state.z)
        return state._replace(z=moved.position), moved


def _attainable(at: Evaluation, allocations: dict[str, Allocation]) -> Array:
    """Return the acceptance of the shortest steps, given the rounding in the model's sums.

    It is below 1 where the data's level dwarfs their spread. A warm-up that aimed higher would
    shorten the steps without end.
    """
    variance = jnp.zeros(())
    for name, allocation in allocations.items():
        realised = at.realisations[name]
        gaps = jnp.finfo(realised.loc.dtype).eps * realised.loc / realised.scale
        variances = realised.axis_variances(allocation.kernels()[1])
        variance += jnp.where(realised.present, gaps**2 / variances, 0).sum() / 6
    return jnp.maximum(lax.erfc(jnp.sqrt(variance) / 2), 0.2)


def _caution(model: Model, tuning: Tuning, at: Evaluation, mixtures: dict[str, tuple]) -> Array:
    """Return a factor on the steps, which is small while narrow kernels make the likelihood stiff.

    It reads the kernels' weights and not the nodes, which NUTS sums over.
    """
    stiffness = jnp.ones(())
    for name, mixture in mixtures.items():
        if (seen := ~model.layout.members(name)).any():
            _, variances, log_weights = mixture
            realised = at.realisations[name]
            precisions = (jax.nn.softmax(log_weights, 0) / realised.axis_variances(variances)).sum(
                -2
            )
            unit = 2 * at.priors[name].kappa0 * jnp.exp(2 * tuning.log_stretch(name, at.position))
            stiffness += (
                unit * jnp.where(seen & realised.present, precisions, 0).mean(-1, keepdims=True)
            ).mean()
    return lax.rsqrt(stiffness)


def _shaped_like(model: Any, tree: Any) -> Any:
    return jax.tree.unflatten(jax.tree.structure(model), jax.tree.leaves(tree))


def _unused_draws(seed: Seed, unused: dict[str, Array]) -> Values:
    if not unused:
        return {}
    zeros, unravel = ravel_pytree({name: jnp.zeros(x.shape) for name, x in unused.items()})
    draws = variates.normal(seed, zeros.shape, zeros.dtype)
    return unravel(jnp.where(ravel_pytree(unused)[0], draws, 0))


def _choices(
    realised: Realisations, allocation: Allocation, log_weights: Array, drawn: Any
) -> tuple[Array, ...]:
    """Return the kernels that each value may come from while NUTS runs.

    A latent draw keeps its node, which makes its law normal. So does an observation at a light
    node, while one at a heavy node may be at any of the heavy ones.
    """
    if drawn.all():
        return allocation.kernels()
    count = min(max(_HEAVY // len(realised.columns()), 2), log_weights.shape[1])
    heavy = lax.top_k(jax.nn.logsumexp(log_weights, 0), count)[1]
    summed = (allocation.nodes == heavy[:, None]).any(0) & ~drawn
    shared = (allocation.locations[..., heavy, None], allocation.variances[..., heavy, None])
    tables = [
        jnp.concatenate([x.repeat(len(summed), -1), own[..., None, :]], -2)
        for x, own in zip(shared, allocation.kernels(), strict=True)
    ]
    weights = jnp.where(summed, realised.own_weights(log_weights[:, heavy]), -jnp.inf)
    return *tables, jnp.concatenate([weights, jnp.where(summed, -jnp.inf, 0)[None]])


def _latent_coordinates(
    model: Model, tuning: Tuning, at: Evaluation, allocations: dict[str, Allocation]
) -> tuple[dict[str, NonCentring], Values, dict[str, Array]]:
    """Return how latent draws follow their kernels, their units, and which are never read.

    A draw follows its kernel's mean as far as the kernel, and not the data, pins it. None of this
    may depend on a coordinate that NUTS moves, so the laws' scales are read at the reference.
    """
    layout, noncentring, steps = model.layout, {}, {}
    if not layout.drawn:
        return {}, {}, {}
    held = tuning.held(layout)
    anchor = {
        name: jnp.where(held[name], at.position[name], tuning.reference[name]) for name in held
    }
    typical = model.read(tuning.reference | anchor)
    for name in layout.with_latents:
        realised, (locations, variances) = at.realisations[name], allocations[name].kernels()
        variances = realised.axis_variances(variances)
        shares = 1 / (1 + variances * tuning.curvatures(name, at.position))
        shares = jnp.where(realised.present, shares, 0)
        noncentring[name] = NonCentring(
            jnp.zeros_like(shares), shares, realised.loc, shares * locations, realised.scale
        )
        steps[name] = typical.realisations[name].scale * jnp.sqrt(
            jnp.where(realised.present, shares * variances, 1)
        )
    # `obs_mask` adds a latent value for each observed one too, and then ignores it.
    unused = {
        site: ~layout.of_site(site, at.realisations[name].present)
        for site, name in layout.drawn.items()
        if site.endswith("_unobserved")
    }
    units = {
        site: jnp.where(unused.get(site, False), 0, layout.of_site(site, steps[name]))
        for site, name in layout.drawn.items()
    }
    return noncentring, units, unused
