"""The parts of the sweep for a density of several variables."""

from msm_jax.gibbs._joint.imputation import Gaps, Rounded
from msm_jax.gibbs._joint.parts import Joint, Members
from msm_jax.gibbs._joint.vectors import Vectors

__all__ = ["Gaps", "Joint", "Members", "Rounded", "Vectors"]
