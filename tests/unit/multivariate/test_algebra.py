"""The matrices, Wishart constants and cells behind kernels of several variables."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from msm_jax import Prior
from msm_jax._multivariate.model import matrices, wishart
from msm_jax._multivariate.model.joint_prior import JointPrior, Shared
from msm_jax._numerics.programs import unoptimised_jit
from msm_jax._numerics.special import stirling_excess
from tests.invariance.joint_reference_sampler import cell_levels

TOLERANCE = {False: 2e-5, True: 1e-9}
SEEDS = st.integers(0, 2**32 - 1)


@unoptimised_jit
def algebra(general, positive, lower):
    """Takes and gives arrays with the batch first, as NumPy has it."""
    general, positive, lower = (jnp.moveaxis(x, 0, -1) for x in (general, positive, lower))
    results = {
        "apply": matrices.apply(general, lower[-1]),
        "outer": matrices.outer(general[0]),
        "product": matrices.product(general, lower),
        "gram": matrices.gram(general),
        "diagonal": matrices.diagonal(general),
        "log_diagonal": matrices.log_diagonal(lower),
        "invert": matrices.invert(lower),
        "whitener": matrices.whitener(positive),
        "log_det": wishart.log_det(positive),
    }
    return {name: jnp.moveaxis(x, -1, 0) for name, x in results.items()}


@pytest.mark.parametrize(("dim", "double"), [(2, False), (3, True), (6, False)])
@given(seed=SEEDS, log_unit=st.floats(-6, 6))
def test_matrices_agree_with_numpy(dim, double, seed, log_unit):
    general = np.random.default_rng(seed).normal(size=(5, dim, dim)) * 10**log_unit
    positive = general @ general.swapaxes(1, 2) + 100**log_unit * np.eye(dim)
    lower = np.linalg.cholesky(positive)
    expected = {
        "apply": np.einsum("nij,nj->ni", general, lower[:, -1]),
        "outer": np.einsum("ni,nj->nij", general[:, 0], general[:, 0]),
        "product": general @ lower,
        "gram": general.swapaxes(1, 2) @ general,
        "diagonal": np.einsum("nii->ni", general),
        "log_diagonal": np.linalg.slogdet(lower)[1],
        "invert": np.linalg.inv(lower),
        "whitener": np.linalg.inv(lower),
        "log_det": np.linalg.slogdet(positive)[1],
    }
    with jax.enable_x64(double):
        found = algebra(general, positive, lower)
    for name, x in expected.items():
        atol = TOLERANCE[double] * np.abs(x).max()
        np.testing.assert_allclose(found[name], x, rtol=0, atol=atol, err_msg=name)


@pytest.mark.parametrize("dim", [2, 6])
@given(seed=SEEDS)
def test_a_singular_matrix_has_a_finite_whitener(dim, seed):
    columns = np.random.default_rng(seed).normal(size=(5, dim, dim // 2))
    singular = columns @ columns.swapaxes(1, 2)
    found = algebra(singular, singular, singular)
    assert np.isfinite(found["whitener"]).all()
    assert np.isfinite(found["log_det"]).all()


@given(st.floats(-3, 5), st.booleans())
def test_stirling_excess(log_x, double):
    # The last three straddle the switch to the series.
    x = np.array([10**log_x, 11.99, 12, 12.01], np.float32).astype(float)
    with jax.enable_x64(double):
        found = jax.jit(stirling_excess)(x)
    expected = special.gammaln(x) - x * np.log(x) + x
    np.testing.assert_allclose(found, expected, rtol=0, atol=TOLERANCE[double])


log_normaliser = jax.jit(wishart.log_normaliser, static_argnums=2)


@pytest.mark.parametrize(("dim", "double"), [(2, False), (3, True), (20, False)])
@given(log_excess=st.floats(-1, 7), log_det=st.floats(-3, 3))
def test_the_wishart_normaliser(dim, double, log_excess, log_det):
    """With a `log_det` of 0, all the large terms cancel and float32 must still keep its digits."""
    freedom = np.array([dim - 1 + 10**log_excess] * 2 + [1e6], np.float32).astype(float)
    log_dets = np.array([0, log_det, 0])
    rates = freedom * np.exp(log_dets / dim)
    # At the identity, the density is exp(-tr(B) / 2) / Z.
    log_z = [
        -stats.wishart.logpdf(np.eye(dim), v, np.eye(dim) / rate) - dim * rate / 2
        for v, rate in zip(freedom, rates, strict=True)
    ]
    expected = log_z + freedom * dim / 2 - dim * (dim - 1) * np.log(np.pi) / 4
    with jax.enable_x64(double):
        found = np.asarray(log_normaliser(freedom, log_dets, dim))
    scipy_error = 1e-14 * dim * np.maximum(freedom, rates)
    allowed = TOLERANCE[double] * (1 + np.abs(expected)) + scipy_error
    np.testing.assert_array_less(np.abs(found - expected), allowed)


@partial(jax.jit, static_argnums=(0, 1, 2))
def cells_and_paths(depth, dim, base, mu0, kappa0, points):
    prior = Prior(depth=depth, base=base, mu0=mu0, kappa0=kappa0, lam=1.0)
    law = JointPrior.of(prior, Shared.none(dim, points.dtype))
    lower, upper = law.cells()
    # A corner lies on the walls between cells.
    points = jnp.concatenate([points, jnp.clip(lower, -1e9), jnp.clip(upper, None, 1e9)], 1)
    return lower, upper, points, law.path_to(points)


@pytest.mark.parametrize(
    ("depth", "dim", "base"), [(5, 2, "student"), (4, 3, "normal"), (2, 4, "student")]
)
@given(seed=SEEDS, mu0=st.integers(-8, 8).map(lambda x: x / 4), kappa0=st.floats(0.2, 5))
def test_each_scale_cuts_space_into_equally_likely_cells(depth, dim, base, seed, mu0, kappa0):
    g0 = (stats.norm if base == "normal" else partial(stats.t, 2))(mu0, np.sqrt(kappa0))
    lower, upper, points, paths = jax.device_get(
        cells_and_paths(depth, dim, base, mu0, kappa0, g0.rvs((dim, 50), random_state=seed))
    )
    scales, *levels = cell_levels(depth, dim)
    np.testing.assert_allclose(g0.cdf([lower.T, upper.T]), levels, atol=1e-5)
    masses = (g0.cdf(upper) - g0.cdf(lower)).prod(0)
    np.testing.assert_allclose(masses, 0.5**scales, rtol=1e-4)

    inside = ((points[..., None] >= lower[:, None]) & (points[..., None] <= upper[:, None])).all(0)
    assert (scales[paths] == np.arange(depth + 1)).all()
    np.testing.assert_array_equal(inside, (paths[..., None] == np.arange(len(scales))).any(1))
