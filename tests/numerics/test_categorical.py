import jax.numpy as jnp
import numpy as np
import pytest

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
