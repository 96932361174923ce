"""Bayesian density estimation by multiscale stick-breaking mixtures."""

from msm_jax import base_measures, gibbs, mixture, sticks
from msm_jax._prior import Prior
from msm_jax.sticks import alpha_for_scale, expected_scale
