"""The parts from which the moves of a user's sites are built."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

import msm_jax as msm
from msm_jax._numpyro.initialisation import newton
from msm_jax._numpyro.moves import latents, nuts, ridge
from msm_jax._numpyro.moves.tuning import Tuning
from msm_jax._numpyro.tracing.allocation import Allocation
from msm_jax._numpyro.tracing.model import Model
from msm_jax._numpyro.tracing.realisations import Realisations
from msm_jax._numpyro.validation import model_form

pytestmark = pytest.mark.usefixtures("unoptimised")

PRIOR = msm.Prior.paper(depth=2)
RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(2, 12))
UNIT = np.array([3, 1, 0, 2] * 3)


def read(function):
    layout, _ = model_form.checked_layout(function)
    model = Model.of(
        function,
        layout,
        jax.jit(model_form.placeholders, static_argnums=0)(function, jax.random.key(0)),
    )
    rng = np.random.default_rng(1)
    return model, model.read(
        {n: jnp.asarray(rng.normal(size=s), float) for n, s in layout.shapes.items()}
    )


def cell_means():
    means = numpyro.sample("means", dist.Normal().expand([4]))
    slope = numpyro.sample("slope", dist.Normal())
    precision = numpyro.sample("precision", dist.Gamma(1, 1))
    law = msm.density("f", PRIOR).affine(means[UNIT] + slope * X, precision**-0.5)
    numpyro.sample("y", law, obs=Y)


def outer_scale(entangle=0.0):
    level, log_scale = numpyro.sample("both", dist.Normal().expand([2]))
    effect = numpyro.sample("effect", msm.density("f", PRIOR).expand([4]))
    logits = level + jnp.exp(log_scale) * (effect[UNIT] - entangle * effect.mean())
    numpyro.sample("y", dist.Bernoulli(logits=logits).to_event(1), obs=Y > 0)


def test_ridges_are_found_in_any_parameterisation():
    def find(model, at):
        return jax.jit(lambda at: ridge.find(model, at, "f"))(at)

    model, at = read(cell_means)
    ridges, directions = find(model, at)
    assert ridges.level.all()
    shift, stretch = (jax.tree.map(lambda x, i=i: x[i], directions) for i in (0, 1))
    np.testing.assert_allclose(shift["means"], -(at.values["precision"] ** -0.5), rtol=1e-3)
    np.testing.assert_allclose([shift["slope"], stretch["precision"]], [0, 2], atol=1e-3)

    model, at = read(outer_scale)
    ridges, directions = find(model, at)
    expected = [[-np.exp(at.values["both"][1]), 0], [0, -1]]
    np.testing.assert_allclose(directions["both"], expected, atol=1e-3)
    np.testing.assert_allclose(ridges.gauge["both"], [0, -1], atol=1e-3)


@pytest.mark.parametrize("entangle", [0.0, 1.0])
def test_each_term_is_traced_to_its_latent_value(entangle):
    model, at = read(lambda: outer_scale(entangle))
    block = latents.Block("f", model.layout.members("f"))
    owner, separable = jax.jit(lambda at: latents.attribute(model, block, at))(at)
    assert separable == (not entangle)
    assert owner[owner >= 0].tolist() == ([] if entangle else UNIT.tolist())


def test_nuts_sums_over_the_heavy_kernels_and_keeps_the_others(monkeypatch):
    monkeypatch.setattr(nuts, "_HEAVY", 2)
    weights, means = np.array([[0.5, 0.1, 0.4], [0.2, 0.1, 0.7]]), jnp.array([-1.0, 0.0, 2.0])
    realised = Realisations(
        jnp.full(4, 0.3), None, jnp.zeros(4), jnp.ones(4), jnp.array([0, 1, 0, 0])
    )
    allocation = Allocation(jnp.array([0, 2, 1, 2]), means, jnp.ones(3), {})
    choices = nuts._choices(realised, allocation, jnp.log(weights), np.arange(4) == 3)
    kernels = stats.norm.pdf(0.3, means)
    expected = [*(weights[:, ::2] @ kernels[::2]), kernels[1], kernels[2]]
    np.testing.assert_allclose(np.exp(realised.log_likelihood(*choices)), expected, rtol=1e-5)


def bent_level():
    """The direction of its shift depends on where the chain is."""
    level = numpyro.sample("level", dist.Normal())
    slope = numpyro.sample("slope", dist.Normal())
    numpyro.sample("y", msm.density("f", PRIOR).affine(jnp.sinh(level) + slope * X), obs=Y)


@pytest.mark.parametrize("planted", [False, True])
def test_a_ridge_has_one_direction_from_all_of_its_points(planted):
    model, reference = read(bent_level)
    support = {"level": np.True_, "slope": np.False_}

    @jax.jit
    def direction(level):
        at = model.read({"level": level, "slope": 0.3})
        anchor = at if planted else ridge._anchor(model, at, reference, support)
        return ridge._direction(model, anchor, "f", ridge.SHIFT, support)[0]["level"]

    assert direction(0.0) < 0
    assert (direction(0.0) != direction(1.5)) == planted


@pytest.mark.parametrize("planted", [False, True])
@pytest.mark.parametrize(("kind", "shift", "factor"), [(0, 0.9, 1.0), (1, 0.0, 2.5)])
def test_the_way_back_along_a_ridge_reverses_the_order(kind, shift, factor, planted):
    here = Allocation(None, jnp.array([-2.0, -0.5, 0.1, 1.0]), jnp.ones(4), {})
    there = here.mapped(PRIOR, shift, factor, {})
    out, back = ridge._order(here, kind, 0.9), ridge._order(there, kind, 0.9 if planted else -0.9)
    assert (np.argsort(out).tolist() != np.argsort(back)[::-1].tolist()) == planted


@pytest.mark.parametrize("planted", [False, True])
def test_the_steps_of_nuts_depend_on_nothing_that_it_moves_or_sums_over(monkeypatch, planted):
    monkeypatch.setattr(nuts, "_HEAVY", 2)
    model, _ = read(bent_level)
    log_weights, variances = jnp.log(jnp.array([[0.5, 0.1, 0.4]])), jnp.array([1, 0.5, 0.01])
    tuning = Tuning({}, None, {}, {}, {}, [])

    def caution(level, nodes):
        at = model.read({"level": level, "slope": level})
        allocation = Allocation(jnp.array(nodes * 4), jnp.zeros(3), variances, {})
        choices = nuts._choices(at.realisations["f"], allocation, log_weights, np.zeros(12, bool))
        if planted:
            choices = *choices[:2], jnp.zeros_like(choices[2])
        return nuts._caution(model, tuning, at, {"f": choices})

    assert caution(0.0, [0, 0, 1]) < 0.5
    assert (caution(0.0, [0, 0, 1]) != caution(1.0, [2, 2, 1])) == planted


def test_a_large_matrix_product_is_summed_rightly_under_a_plain_jit():
    """JAX 0.10.2 gets such sums wrong, by far, unless the product is stored first."""
    x, slopes = (RNG.normal(size=shape).astype("float32") for shape in ((40_000, 3), (2, 3)))

    def linear():
        mean = x @ numpyro.sample("slopes", dist.Normal().expand([3]))
        numpyro.sample("y", msm.density("f", PRIOR).affine(mean), obs=x[:, 0])

    def squares(slopes):
        model = Model.of(linear, layout, own)
        return jax.vmap(lambda x: model.read({"slopes": x}).realisations["f"].loc ** 2)(slopes).sum(
            0
        )

    known = read(linear)[0]
    layout, own = known.layout, known.own
    expected = ((x.astype(float) @ slopes.T) ** 2).sum(1)
    np.testing.assert_allclose(jax.jit(squares)(slopes), expected, atol=1e-3)


_whitening = jax.jit(newton.whitening)


@given(
    arrays(float, (3, 3), elements=st.floats(-1, 1)),
    arrays(float, 3, elements=st.floats(-12, 12)),
    arrays(bool, 3),
)
def test_whitening_in_any_units(factor, log_units, free):
    units = np.exp(log_units)
    curvature = units[:, None] * (factor @ factor.T + 0.1 * np.eye(3)) * units
    root = np.asarray(_whitening(curvature, free), float)
    np.testing.assert_allclose(root.T @ curvature @ root, np.diag(free), atol=1e-3)
