import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from msm_jax._numerics import binary_tree


def ancestors(node):
    return [node] if node == 0 else [*ancestors((node - 1) // 2), node]


@given(st.lists(st.integers(0, 10**8), min_size=15, max_size=15))
def test_sums_follow_the_parent_links(values):
    lines = [ancestors(node) for node in range(15)]
    beneath = [
        sum(v for v, line in zip(values, lines, strict=True) if n in line) for n in range(15)
    ]
    assert binary_tree.subtree_sums(jnp.array(values)).tolist() == beneath
    assert binary_tree.path_sums(jnp.array(values)).tolist() == [
        sum(values[n] for n in line) for line in lines
    ]


@given(st.integers(0, 126))
def test_lineage_and_leaves(node):
    line = ancestors(node)
    assert binary_tree.lineage(jnp.array(node), 6).tolist() == line + [-1] * (7 - len(line))
    first, last = (ends[node] for ends in binary_tree.leaf_ranges(6))
    leaves = [leaf - 63 for leaf in range(63, 127) if node in ancestors(leaf)]
    np.testing.assert_array_equal(np.arange(first, last), leaves)


def test_a_size_that_is_no_tree():
    with pytest.raises(ValueError, match="got 6"):
        binary_tree.depth_of(6)
