import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import msm_jax as msm
from tests.support import Z

KEY = jax.random.key(0)
PAPER = msm.Prior.paper(depth=3)


@pytest.mark.parametrize("prior", [msm.Prior(), PAPER], ids=["default", "paper"])
@pytest.mark.parametrize("size", [40, 5000])
@pytest.mark.parametrize("values", ["float32", None])
def test_state_keeps_its_shapes_and_the_precision_of_the_data(dtype, prior, size, values):
    y = jnp.zeros(size, values or dtype)
    state = jax.eval_shape(lambda: msm.gibbs.init(KEY, y, prior))
    after, _ = jax.eval_shape(lambda state: msm.gibbs.step(KEY, state, y, prior), state)
    assert jax.tree.map(lambda x: (x.shape, x.dtype), after) == jax.tree.map(
        lambda x: (x.shape, x.dtype), state
    )
    assert state.locations.dtype == y.dtype


def test_vmap_over_data_priors_and_masks():
    ys, masks = jnp.asarray(Z.reshape(4, 50)), jnp.arange(50) < jnp.array([[50], [9], [1], [0]])
    priors = jax.vmap(lambda alpha: PAPER.replace(alpha=alpha))(jnp.arange(4.0))
    keys = jax.random.split(jax.random.PRNGKey(0), 4)

    def sweep(key, y, prior, mask):
        y = jnp.where(mask, y, jnp.nan)
        return msm.gibbs.step(key, msm.gibbs.init(key, y, prior), y, prior, mask=mask)

    states, infos = jax.jit(jax.vmap(sweep))(keys, ys, priors, masks)
    np.testing.assert_array_equal(infos.counts.sum((1, 2)), [50, 9, 1, 0])
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(states))
    np.testing.assert_allclose(np.exp(states.log_weights).sum(-1), 1, rtol=1e-5)


def test_no_table_of_all_values_by_all_nodes_at_large_n():
    y, prior = jnp.zeros(200_000), msm.Prior()
    state = jax.eval_shape(lambda: msm.gibbs.init(KEY, y, prior))
    text = jax.jit(lambda state: msm.gibbs.step(KEY, state, y, prior)).lower(state).as_text()
    shapes = re.findall(r"tensor<((?:\d+x)+)", text)
    sizes = [np.prod([int(n) for n in shape.split("x")[:-1]]) for shape in set(shapes)]
    assert len(y) <= max(sizes) < 8 * len(y)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": Z.reshape(2, -1)}, "shape"),
        ({"y": np.append(Z, np.nan)}, "finite"),
        ({"prior": msm.Prior.paper(depth=4)}, "another depth"),
        ({"allocation": "slice"}, "both init and step"),
        ({"allocation": "fast"}, "allocation must be one of"),
        ({"groups": np.ones(200, int)}, "num_groups=1"),
        ({"mask": np.ones(3, bool)}, "mask has shape"),
    ],
)
def test_bad_arguments(changes, message):
    state = jax.eval_shape(lambda: msm.gibbs.init(KEY, Z, PAPER))
    with pytest.raises(ValueError, match=message):
        msm.gibbs.step(KEY, state, **{"y": Z, "prior": PAPER} | changes)


def test_the_steps_for_any_kernel_refuse_what_does_not_fit_the_tree():
    with pytest.raises(ValueError, match="whole numbers below 7"):
        msm.gibbs.update_weights(KEY, np.array([0, 7]), msm.sticks.shapes(1.0, 0.0, 1.0, 2))
    with pytest.raises(ValueError, match=r"\(n, K\)"):
        msm.gibbs.allocate(KEY, np.zeros(7), np.zeros((7, 5)))
