"""`fit_joint` against an independent NumPy sampler."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import msm_jax as msm
from msm_jax._multivariate.model.joint_prior import pooling_prior
from tests.invariance.joint_reference_sampler import sample_posterior
from tests.support import mean_and_error

pytestmark = pytest.mark.slow

LIMIT = 4.0
PRIOR = msm.Prior(
    depth=2,
    alpha=1.0,
    delta=0.2,
    beta=0.8,
    concentration=1.2,
    k=1.5,
    lam=dist.LogNormal(-0.3, 0.4),
    decay=0.7,
    spike=1.5,
    mu0=0.1,
    kappa0=0.5,
)


def table_and_points():
    """In unequal units. Clusters much sharper than these would trap the plain sampler."""
    rows = np.array(
        [[0, 0], [0.6, 0.1], [-0.3, 0.7], [0.2, -0.6], [1.8, 1.6], [2.4, 1], [-1, -1.5]]
    )
    points = np.array([[0, 0], [2, 1.3], [1, 0.6], [-1, -1], [1, -0.5], [0, 1], [3, 2], [-1, 0]])
    return (x * [10, 0.3] + [100, -2] for x in (rows, points))


def test_the_posterior_agrees_with_a_plain_sampler():
    table, points = table_and_points()
    run = {"num_warmup": 300, "num_samples": 4000, "thinning": 4, "progress_bar": False}
    joint = msm.fit_joint(table, PRIOR, resolution=0, transform=None, **run)
    frame, pooling = joint._fit.data.frame, pooling_prior()
    logs = [np.log(joint.hyperparameters[name]) for name in ("lam", "pooling")]
    densities = joint.pdf_draws(points) * np.exp(frame.log_volume)
    found, found_error = mean_and_error(np.dstack([densities, *logs]))
    np.testing.assert_allclose(joint.pdf(points) * np.exp(frame.log_volume), found[:-2], rtol=1e-4)

    def z_scores(prior, num_chains):
        draws = sample_posterior(
            frame.whiten(table),
            frame.whiten(points),
            prior,
            [
                stats.lognorm(float(law.scale), scale=np.exp(float(law.loc))).logpdf
                for law in (prior.lam, pooling)
            ],
            num_chains=num_chains,
            num_sweeps=1000,
            seed=0,
        )
        # The chains are independent, so their means give an error that needs no estimate of ESS.
        means = draws[:, 250:].mean(1)
        return np.abs(means.mean(0) - found) / np.hypot(stats.sem(means), found_error)

    assert z_scores(PRIOR, 80).max() < LIMIT
    # The densities alone tell another prior apart.
    assert z_scores(PRIOR.replace(kappa0=0.1), 40)[:-2].max() > LIMIT
