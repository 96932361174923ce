import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import msm_jax as msm
from msm_jax import sticks
from msm_jax._numerics import binary_tree
from tests.support import assert_mean

KEYS = jax.random.split(jax.random.key(0), 20_000)


@jax.jit
def draw_log_weights(key, shapes):
    return sticks.log_weights(*sticks.sample(key, shapes))


@given(st.floats(0, 0.99), st.floats(1e-3, 50), st.floats(1e-2, 50), st.integers(0, 100))
def test_lemma_one_the_weights_sum_to_one(delta, excess, beta, seed):
    log_weights = draw_log_weights(KEYS[seed], sticks.shapes(excess - delta, delta, beta, 6))
    assert np.isfinite(log_weights).all()
    assert np.exp(log_weights).sum() == pytest.approx(1, abs=1e-5)


def test_a_weight_is_the_product_along_its_path():
    stop, right = np.array([0.2, 0.3, 0.4]), np.array([0.6, 0.7, 0.9])
    weights = np.exp(sticks.log_weights(*jax.scipy.special.logit(jnp.array([stop, right]))))
    left_child, right_child = 0.8 * 0.4, 0.8 * 0.6
    leaves = [left_child * 0.7 * r for r in (0.3, 0.7)] + [
        right_child * 0.6 * r for r in (0.1, 0.9)
    ]
    np.testing.assert_allclose(
        weights, [0.2, left_child * 0.3, right_child * 0.4, *leaves], rtol=1e-5
    )


@pytest.mark.parametrize("concentration", [1.0, 0.2])
def test_expected_weights_match_draws(concentration):
    shapes = sticks.shapes(0.8, 0.25, 0.5, 4, concentration=concentration)
    weights = np.exp(jax.vmap(draw_log_weights, (0, None))(KEYS, shapes))
    by_scale = weights @ (binary_tree.scales(4)[:, None] == np.arange(5))
    assert_mean(by_scale, sticks.expected_weights(0.8, 0.25, 4))
    assert_mean(by_scale @ np.arange(5), msm.expected_scale(0.8, 0.25, 4))


def test_general_shapes_for_each_node():
    shapes = sticks.StickShapes(*jnp.array([[1.0], [3.0], [4.0], [1.0]]))
    weights = np.exp(jax.vmap(draw_log_weights, (0, None))(KEYS, shapes))
    assert_mean(weights, [1 / 4, 3 / 4 * 1 / 5, 3 / 4 * 4 / 5])


def test_the_papers_table_of_alpha():
    scales = np.array([1, 3, 5])
    np.testing.assert_allclose(msm.alpha_for_scale(scales, 0), [1, 3, 5])
    np.testing.assert_allclose(msm.alpha_for_scale(scales, 0.25), [0.25, 1.25, 2.25])
    truncated = msm.expected_scale(np.array([-0.45, -0.35, -0.25]), 0.5, depth=6)
    np.testing.assert_allclose(truncated, [0.23, 0.63, 0.96], atol=0.005)
    assert msm.expected_scale(1.0, 0.1, depth=400) == pytest.approx(
        float(msm.expected_scale(1.0, 0.1)), rel=1e-4
    )


@pytest.mark.parametrize("depth", [None, 6])
def test_lists_serve_as_arrays(depth):
    alphas = sticks.alpha_for_scale([1, 3], [0, 0.25], depth)
    np.testing.assert_allclose(
        sticks.expected_scale(alphas.tolist(), [0, 0.25], depth), [1, 3], rtol=1e-5
    )


def test_no_finite_answer_from_a_half_up():
    assert msm.expected_scale(-0.35, 0.5) == np.inf
    with pytest.raises(ValueError, match="infinite for delta >= 1/2"):
        msm.alpha_for_scale(3, 0.5)
    with pytest.raises(ValueError, match="below depth=6"):
        msm.alpha_for_scale(6, 0.5, depth=6)
    assert np.isnan(jax.jit(msm.alpha_for_scale)(3.0, 0.5))


@jax.jit
def round_trip(scale, delta):
    return jax.value_and_grad(
        lambda s: msm.expected_scale(msm.alpha_for_scale(s, delta, 6), delta, 6)
    )(scale)


@given(st.floats(0.05, 5.9), st.floats(0, 0.9))
def test_alpha_for_scale_inverts_expected_scale_with_its_gradient(scale, delta):
    np.testing.assert_allclose(round_trip(scale, delta), (scale, 1), rtol=2e-3)
