"""Multiscale stick-breaking weights.

Each of the I = 2^D - 1 inner nodes of a tree of depth D has a probability S of stopping there
and a probability R of going right otherwise; the K = 2^(D+1) - 1 nodes are in breadth-first
order. Sticks are held as logits and weights as logs, since either can round to 0 or 1.

>>> import jax, msm_jax as msm
>>> logits = msm.sticks.sample(jax.random.key(0), msm.sticks.shapes(1.0, 0.0, 1.0, depth=3))
>>> round(float(jax.numpy.exp(msm.sticks.log_weights(*logits)).sum()), 4)
1.0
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
