"""With `dim`, the moves between an allocation and the parameters keep the posterior.

A prior draw of everything is a posterior draw given its data, and must still be one after a move.
The moves integrate out the sticks and the empty nodes, so only the rows' own kernels are watched.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers

import msm_jax as msm
from msm_jax._multivariate.model.joint_prior import JointPrior
from msm_jax._numerics import variates
from msm_jax._numpyro.moves import latents, ridge
from msm_jax._numpyro.tracing.joint_allocation import JointAllocation
from msm_jax._numpyro.tracing.model import Model
from msm_jax._numpyro.validation import model_form
from tests.invariance.geweke import FIXED, LIMIT, with_planted

pytestmark = pytest.mark.slow

PRIOR = FIXED.replace(lam=dist.LogNormal(-0.5, 0.5), spike=2.0, k=2.0)
TIMES, SIZE = np.array([0.0, 1.5]), 4
TURNS = {"redraw": (4, 0, 0), "non_centred_step": (0, 24, 0), "move_along": (0, 0, 8)}

BUGS = {
    "the shape's prior": ("move_along", JointPrior, "shape_log_density", lambda x, *_: 0 * x),
    "the stretch's Jacobian": ("move_along", ridge, "_locations_log_jacobian", lambda x, *_: 0 * x),
    "the old node is kept": ("redraw", latents, "redraw", lambda x, *args: (x[0], args[5]["f"])),
    "the non-centred Jacobian": (
        "non_centred_step",
        latents,
        "_log_jacobians",
        lambda x, *_: x / 2,
    ),
}


def model(y=None):
    mean = numpyro.sample("mean", dist.Normal().expand([2]).to_event(1))
    scale = numpyro.sample("scale", dist.LogNormal(0, 0.5).expand([2]).to_event(1))
    law = msm.density("f", PRIOR, dim=2).affine(mean, scale)
    with numpyro.plate("units", SIZE):
        effect = numpyro.sample("effect", law)
        numpyro.sample(
            "y", dist.Normal(effect[:, :1] + effect[:, 1:] * TIMES, 2).to_event(1), obs=y
        )


def from_the_prior(key, layout):
    """The model bound to its data, and the position, allocation and weights behind them."""
    keys, density = jax.random.split(key, 4), layout.densities["f"]
    z = {
        n: s["value"] for n, s in handlers.trace(handlers.seed(model, keys[0])).get_trace().items()
    }
    values = {role: z[site] for role, site in density.own.items()}
    state = density.space.state(PRIOR, values, 0)
    nodes = jax.random.categorical(keys[1], state.log_weights[0], shape=(SIZE,)).astype("int32")
    # By another route than `JointAllocation.draw`, which is on trial.
    (a, _), (b, c) = state.variances[..., nodes]
    u, v = jax.random.normal(keys[2], (2, SIZE))
    standard = state.locations[:, nodes] + jnp.stack([u / a, (v - b * u / a) / c])
    effect = z["mean"] + z["scale"] * standard.T
    y = effect[:, :1] + effect[:, 1:] * TIMES + 2 * jax.random.normal(keys[3], (SIZE, 2))
    bound = Model.of(partial(model, y), layout, {site: z[site] for site in density.own.values()})
    position = {"mean": z["mean"], "scale": jnp.log(z["scale"]), "effect": effect}
    return bound, position, JointAllocation.of(state, nodes), state.log_weights


def watch(position, allocation):
    (locations, factors), shape = allocation.kernels(), allocation.effects.shared.shape
    (a, _), (b, c) = factors
    standard = (position["effect"] - position["mean"]) / jnp.exp(position["scale"])
    errors = (factors * (standard.T - locations)).sum(1)
    by_row = jnp.stack([*locations, *errors, *position["effect"].T, b / c, allocation.nodes / 4])
    by_row = jnp.vstack([jnp.tanh(by_row), jnp.log(a), jnp.log(c)])
    shared = jnp.log(jnp.stack([*shape.diagonal(), allocation.hyperparameters["lam"]]))
    shared = jnp.concatenate([shared, position["mean"], position["scale"]])
    return jnp.concatenate([by_row.mean(1), (by_row**2).mean(1), shared, shared**2])


def test_redraws_non_centred_steps_and_ridge_moves(monkeypatch):
    layout, _ = model_form.checked_layout(partial(model, np.zeros((SIZE, 2))))
    (block,) = latents.blocks_of(layout)
    rng = np.random.default_rng(0)
    origin = {n: jnp.asarray(rng.normal(size=x) / 3, float) for n, x in layout.shapes.items()}

    @jax.jit
    def tune(key):
        bound = from_the_prior(key, layout)[0]
        at = bound.read(origin)
        return ridge.find(bound, at, "f")[0], latents.attribute(bound, block, at)

    ridges, attribution = tune(jax.random.key(0))
    assert ridges.level.all() and attribution.separable

    def changes(key, turns):
        keys = jax.random.split(key)
        bound, position, allocation, log_weights = from_the_prior(keys[0], layout)
        seeds, given = jax.random.bits(keys[1], (3, 2)), (bound, block, attribution)

        def redraw(seed, number, at, new_nodes):
            return latents.redraw(seed, *given, at, new_nodes, log_weights)

        def non_centred_step(seed, number, at, new_nodes):
            return latents.non_centred_step(seed, *given, at, new_nodes, jnp.full((2, SIZE), 2.0))

        def move_along(seed, number, at, new_nodes):
            reference = bound.read(origin)
            return ridge.move_along(seed, bound, "f", number % 4, ridges, reference, at, new_nodes)[
                :2
            ]

        def turn(move, seed, number, current):
            return move(
                variates.stream(seed, "turn", number), number, current[0], {"f": current[1]}
            )

        moved = position, allocation
        for move, seed, count in zip(
            (redraw, non_centred_step, move_along), seeds, turns, strict=True
        ):
            moved = jax.lax.fori_loop(0, count, partial(turn, move, seed), moved)
        return watch(*moved) - watch(position, allocation)

    planted = with_planted(monkeypatch, changes, [bug[1:] for bug in BUGS.values()])
    run = jax.jit(lambda keys, *args: jax.lax.map(lambda key: planted(key, *args), keys))

    def largest_z(move, bug, blocks):
        keys = jax.random.split(jax.random.key(1), (blocks, 1000))
        x = np.concatenate([run(each, TURNS[move], bug) for each in keys]).astype(float)
        assert bug or np.mean(np.abs(x[:, 0]) > 1e-4) > 0.6, "a move that stands still would pass"
        x = x[:, np.abs(x).max(0) > 1e-3]
        return np.abs(x.mean(0) / x.std(0)).max() * np.sqrt(len(x))

    for move in TURNS:
        assert largest_z(move, 0, 4) < LIMIT, move
    for number, (name, (move, *_)) in enumerate(BUGS.items(), 1):
        assert largest_z(move, number, 2) > LIMIT, name
