"""Small helpers that several test files share."""

import warnings
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size

import msm_jax as msm
from msm_jax._data.options import Options
from msm_jax._data.packing import padding
from msm_jax._inference.tasks import ColumnTask
from msm_jax._regression.data import design
from msm_jax._regression.task import RegressionTask
from msm_jax._studies.collection import Collection

SAVED = Path(__file__).with_name("saved")
Z = np.random.default_rng(0).normal(size=200)
UNMIXED = pytest.mark.filterwarnings("ignore::msm_jax.ConvergenceWarning")
"""For tests whose runs are too short to converge."""


class Gumbel(msm.kernels.Kernel):
    """A user's own kernel, and a skewed one."""

    def log_density(self, z):
        return -z - jnp.exp(-z)

    def cdf(self, z):
        return jnp.exp(-jnp.exp(-z))


def read(y, robust=True, **options):
    kind = ColumnTask if options.get("covariates") is None else RegressionTask
    return kind.read(y, Options(**options), robust=robust)


def prepared_of(y, **options):
    kind = ColumnTask if options.get("covariates") is None else RegressionTask
    return kind.pack(read(y, **options), Options(**options), msm.Prior())


def rows_of(y, **options):
    return prepared_of(y, **options).rows


def parts_of(y, **options):
    prepared = prepared_of(y, **options)
    if options.get("covariates") is not None:
        return design.pack(prepared, np.float32)
    family = prepared.data.preparation.family()
    return padding.parts_of(prepared, family, padding.layout_for(prepared), np.float32)


def collection_of(ys, **options):
    return Collection(ys, Options(**options), partial(ColumnTask.read, robust=True))


def as_an_accelerator(monkeypatch):
    """Take the accelerator's branches in whatever is traced from now on."""
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, cpu, default: default(*args))


def quick_fit(y, *args, **options):
    """A short fit, for tests that do not judge convergence."""
    settings = {"num_chains": 2, "num_warmup": 300, "num_samples": 250, "progress_bar": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", msm.ConvergenceWarning)
        return msm.fit(y, *args, **settings | options)


def mean_and_error(chains):
    """The mean of (chains, draws, ...) and its Monte Carlo standard error."""
    chains = np.asarray(chains, np.float64)
    ess = np.minimum(effective_sample_size(chains), chains.shape[0] * chains.shape[1])
    return chains.mean((0, 1)), chains.std((0, 1)) / np.sqrt(ess)


def assert_same_means(first, second, limit=4.0):
    (a, a_error), (b, b_error) = mean_and_error(first), mean_and_error(second)
    np.testing.assert_array_less(np.abs(a - b) / np.hypot(a_error, b_error), limit)


def assert_mean(draws, expected, limit=4.5):
    """For independent draws on the first axis."""
    draws = np.asarray(draws, np.float64)
    error = draws.std(0) / np.sqrt(len(draws))
    np.testing.assert_array_less(np.abs(draws.mean(0) - expected), limit * error + 1e-6)


def l1(estimate, truth, grid):
    return np.trapezoid(np.abs(estimate - truth), grid)


def elpd(exported):
    """ArviZ's leave-one-out score, on either major version."""
    import arviz

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter")
        result = arviz.loo(exported)
    return float(result.elpd if hasattr(result, "elpd") else result.elpd_loo)
