import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from msm_jax._numerics import categorical


@pytest.fixture(params=["row by row", "by a tree"])
def draw_columns(request, monkeypatch):
    if request.param == "by a tree":
        monkeypatch.setattr(categorical, "_UNROLLED_NODES", 0)
    return categorical.draw_columns


def test_a_column_is_drawn_by_inverting_its_cdf(draw_columns):
    chances = np.random.default_rng(0).dirichlet(np.ones(15))
    middles = np.cumsum(chances) - chances / 2
    table = np.log(chances)[:, None] + np.linspace(-500, 500, 15)
    assert draw_columns(jnp.asarray(table), jnp.asarray(middles)).tolist() == list(range(15))


def test_extreme_uniforms_never_reach_a_node_without_mass(draw_columns):
    table = np.log(np.random.default_rng(0).uniform(size=(15, 4000)))
    table[[0, 1, 6, 13, 14]] = [[-np.inf], [-200], [-60], [-200], [-np.inf]]
    for u in (2.0**-24, 1 - 2.0**-24, 1.0):
        nodes = draw_columns(jnp.asarray(table), jnp.full(4000, u))
        assert set(np.unique(nodes)) <= set(range(15)) - {0, 1, 6, 13, 14}


STEPS = 4000


def transitions(chances, turn):
    """Row 0 is from no node, and row k + 1 from node k; by the midpoint rule."""
    size = len(chances)
    present, u = np.meshgrid(np.arange(-1, size), (np.arange(STEPS) + 0.5) / STEPS, indexing="ij")
    with np.errstate(divide="ignore"):
        table = np.broadcast_to(np.log(chances)[:, None] - 30, (size, u.size))
    nodes = categorical.turn_columns(*map(jnp.asarray, (table, u.ravel(), present.ravel(), turn)))
    return (np.reshape(nodes, (*u.shape, 1)) == np.arange(size)).mean(1)


@given(
    st.lists(st.integers(0, 100), min_size=5, max_size=5).filter(any),
    st.floats(0.001, 1),
)
def test_any_turn_keeps_the_law_of_a_column(masses, turn):
    chances = np.divide(masses, sum(masses))
    fresh, *steps = transitions(chances, turn)
    np.testing.assert_allclose(fresh, chances, atol=2 / STEPS)
    np.testing.assert_allclose(chances @ steps, chances, atol=2 / STEPS)


def test_half_a_turn_leaves_a_node_as_often_as_its_law_allows():
    stays = np.diagonal(transitions(np.array([0.1, 0.05, 0.6, 0.2, 0.05]), 0.5)[1:])
    np.testing.assert_allclose(stays, [0, 0, (0.6 - 0.4) / 0.6, 0, 0], atol=2 / STEPS)
