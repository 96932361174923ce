import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm
from scipy import stats

from msm_jax._numerics.roots import tail_point


@jax.jit
def solve(weight, gap, sd, level, from_above, start):
    weights, means, sds = jnp.array([weight, 1 - weight]), jnp.array([0, gap]), jnp.array([1, sd])

    def logs(x):
        tails = norm.logcdf(jnp.where(from_above, means - x, x - means) / sds)
        return tuple(jax.nn.logsumexp(t, b=weights) for t in (tails, norm.logpdf(x, means, sds)))

    return tail_point(logs, jnp.log(level), from_above, (-1e18, 1e18), jnp.asarray(start))


@given(
    st.sampled_from([0.5, 0.4999, 0.01]),
    st.floats(0, 50),
    st.floats(0.01, 30),
    st.sampled_from([1e-20, 1e-4, 0.01, 0.3, 0.5]),
    st.booleans(),
    st.floats(-1e3, 1e3),
)
def test_the_tail_is_reached_across_valleys_from_any_start(weight, gap, sd, level, above, start):
    x = float(solve(weight, gap, sd, level, above, start))
    tail = stats.norm.sf if above else stats.norm.cdf
    slack = 1e-5 * (1 + abs(x))
    ends = [weight * tail(z) + (1 - weight) * tail(z, gap, sd) for z in (x - slack, x + slack)]
    assert min(ends) * (1 - 2e-5) <= level <= max(ends) * (1 + 2e-5)


def test_a_law_that_gives_no_numbers_ends_the_search():
    nothing = jnp.full(3, jnp.nan)
    found = tail_point(lambda x: (nothing, nothing), -1.0, False, (-1.0, 1.0), jnp.zeros(3))
    assert np.all(np.abs(found) <= 1)
