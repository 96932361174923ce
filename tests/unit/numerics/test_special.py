import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from msm_jax._numerics.special import log_gamma_ratio, normal_log_mass, normal_log_span

TOLERANCE = {"float32": 3e-5, "float64": 1e-9}


def test_log_gamma_ratio(dtype):
    count, a = (
        np.array([0, 1, 5, 1000, 10**6, 2 * 10**9])[:, None],
        np.array([1e-4, 0.2, 1, 2.5, 30]),
    )
    expected = np.log(special.poch(count + 1, a)) - np.log(count + a)
    found = log_gamma_ratio(jnp.asarray(count), jnp.asarray(a))
    np.testing.assert_allclose(found, expected, rtol=TOLERANCE[dtype], atol=TOLERANCE[dtype])


@given(st.floats(-60, 60, width=32), st.floats(-6, 2), st.booleans())
def test_span_is_the_mean_density(lower, log_width, double):
    dtype = "float64" if double else "float32"
    upper = float(np.float32(lower + 10**log_width))
    nearest = np.clip(0, lower, upper)
    ends = max(lower, nearest - 12), min(upper, nearest + 12)
    area = integrate.quad(
        lambda x: np.exp((nearest - x) * (nearest + x) / 2),
        *ends,
        points=[nearest],
        epsabs=0,
        epsrel=1e-11,
    )[0]
    expected = stats.norm.logpdf(nearest) + (np.log(area / (upper - lower)) if upper > lower else 0)
    with jax.enable_x64(double):
        found = normal_log_span(*jnp.array([lower, upper, 0, 1], dtype))
    np.testing.assert_allclose(found, expected, rtol=TOLERANCE[dtype], atol=TOLERANCE[dtype])


def test_open_intervals_and_their_gradients(dtype):
    x = jnp.array([-300.0, -40, -9, -1, 0, 2, 9.9, 10.1, 29, 31, 300])
    for ends, expected in [((x, jnp.inf), stats.norm.logsf), ((-jnp.inf, x), stats.norm.logcdf)]:
        found = normal_log_mass(*ends, 0.0, 1.0)
        np.testing.assert_allclose(
            found, expected(np.array(x, float)), rtol=TOLERANCE[dtype], atol=TOLERANCE[dtype]
        )
        slopes = jax.grad(lambda p, ends=ends: normal_log_mass(*ends, *p).sum())(
            jnp.array([0.0, 1.0])
        )
        assert np.isfinite(slopes).all()
    assert abs(normal_log_mass(-jnp.inf, jnp.inf, 3.0, 2.0)) < TOLERANCE[dtype]
    assert normal_log_mass(1.0, 1.0, 3.0, 2.0) == -jnp.inf
