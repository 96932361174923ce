"""Multiscale stick-breaking weights.

Each of the I = 2^D - 1 inner nodes of a tree of depth D has a probability S of stopping there
and a probability R of going right otherwise; the K = 2^(D+1) - 1 nodes are in breadth-first
order. Sticks are held as logits and weights as logs, since either can round to 0 or 1.
"""

from msm_jax._model.sticks import (
    StickShapes,
    alpha_for_scale,
    expected_scale,
    expected_weights,
    log_weights,
    sample,
    shapes,
)

__all__ = [
    "StickShapes",
    "alpha_for_scale",
    "expected_scale",
    "expected_weights",
    "log_weights",
    "sample",
    "shapes",
]
