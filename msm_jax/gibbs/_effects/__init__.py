"""Weights and kernels that change with covariates. `regression.py` orders their moves."""

from msm_jax.gibbs._effects.law import Columns, Design
from msm_jax.gibbs._effects.regression import Regression

__all__ = ["Columns", "Design", "Regression"]
