"""Bayesian density estimation by multiscale stick-breaking mixtures."""

from msm_jax import base_measures, datasets, functionals, gibbs, kernels, mixture, sticks
from msm_jax._data.reading.inputs import Intervals
from msm_jax._fit import fit
from msm_jax._fit_joint import fit_joint
from msm_jax._fit_many import fit_many
from msm_jax._model.priors import Prior
from msm_jax._numpyro.distributions.mixture import MultiscaleMixture
from msm_jax._numpyro.distributions.sites import density, density_sites
from msm_jax._numpyro.guide import MSMGuide
from msm_jax._numpyro.kernel import MSMGibbs
from msm_jax._numpyro.summary import print_summary
from msm_jax._posterior.diagnostics import ConvergenceWarning, Diagnostics
from msm_jax._posterior.estimates import Estimate
from msm_jax._results.comparison import Comparison
from msm_jax._results.joint import JointPosterior
from msm_jax._results.posterior import Posterior
from msm_jax._results.posteriors import Posteriors, load
from msm_jax.sticks import alpha_for_scale, expected_scale

__version__ = "0.2.0"

__all__ = [
    "Comparison",
    "ConvergenceWarning",
    "Diagnostics",
    "Estimate",
    "Intervals",
    "JointPosterior",
    "MSMGibbs",
    "MSMGuide",
    "MultiscaleMixture",
    "Posterior",
    "Posteriors",
    "Prior",
    "alpha_for_scale",
    "base_measures",
    "datasets",
    "density",
    "density_sites",
    "expected_scale",
    "fit",
    "fit_joint",
    "fit_many",
    "functionals",
    "gibbs",
    "kernels",
    "load",
    "mixture",
    "print_summary",
    "sticks",
]
