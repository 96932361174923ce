"""`MSMGibbs` under the options of NumPyro's `MCMC`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, DiscreteGibbs, Gibbs

import msm_jax as msm
from tests.support import assert_same_means, elpd

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimised")]

PRIOR = msm.Prior.paper(depth=2, alpha=1.0, delta=0.0, k=3.0, lam=1.0)
RNG = np.random.default_rng(1)
X = RNG.normal(size=40)
Y = 2 * X + RNG.choice([-1, 1], 40) + 0.3 * RNG.normal(size=40)


def regression(x, y=None):
    slope = numpyro.sample("slope", dist.Normal(0, 5))
    errors = msm.density("errors", PRIOR)
    numpyro.deterministic("height", errors.log_prob(1.0))
    numpyro.sample("y", errors.affine(loc=slope * x), obs=y)


def run(kernel=None, **options):
    settings = {"num_warmup": 200, "num_samples": 600, "num_chains": 2, "progress_bar": False}
    mcmc = MCMC(kernel or msm.MSMGibbs(regression), **settings | options)
    # Copies, as JAX remembers the precision in which it has seen an array.
    mcmc.run(jax.random.key(0), X.copy(), Y.copy())
    return mcmc


def tracked(mcmc):
    samples = mcmc.get_samples(group_by_chain=True)
    return np.stack([samples["slope"], samples["height"]], -1)


@pytest.fixture(scope="module")
def mcmc():
    return run(chain_method="vectorized")


@pytest.mark.parametrize(
    "options",
    [
        {"chain_method": "sequential", "jit_model_args": True, "thinning": 2},
        {"chain_method": "parallel"},
        {"chain_method": jax.vmap},
    ],
    ids=["sequential", "parallel", "vmap"],
)
@pytest.mark.filterwarnings("ignore:Some donated buffers")  # NumPyro's, under jax.vmap
def test_chain_methods_agree(mcmc, options):
    draws = tracked(run(**options))
    assert draws.shape == (2, 600 // options.get("thinning", 1), 2)
    assert not np.allclose(draws[0], draws[1])
    assert_same_means(draws, tracked(mcmc))


def test_as_a_block_of_gibbs(mcmc):
    blocks = [(msm.MSMGibbs(regression), msm.density_sites), (NUTS(regression), None)]
    assert_same_means(tracked(run(Gibbs(blocks), num_chains=1, num_samples=1200)), tracked(mcmc))


def test_pickling_then_resuming_with_fresh_randomness(mcmc, capsys):
    copy = pickle.loads(pickle.dumps(mcmc))
    copy.print_summary()
    printed = capsys.readouterr().out
    assert "slope" in printed and "Number of divergences" in printed and "height" not in printed
    copy.post_warmup_state, resumed = copy.last_state, []
    for seed in (1, 2):
        copy.run(
            jax.random.key(seed),
            X,
            Y,
            extra_fields=("num_steps", "hmc_state.adapt_state.step_size"),
        )
        resumed.append(tracked(copy))
    assert np.all(resumed[0][:, 0, 1] != resumed[1][:, 0, 1])
    assert_same_means(resumed[1], tracked(mcmc))
    jax.tree.map(np.testing.assert_array_equal, copy.last_state.tuning, mcmc.last_state.tuning)
    fields = copy.get_extra_fields()
    assert fields["num_steps"].min() >= 1
    assert len(np.unique(fields["hmc_state.adapt_state.step_size"])) == 2


def test_a_run_that_resumes_on_other_data_uses_them(mcmc):
    copy = pickle.loads(pickle.dumps(mcmc))
    copy.post_warmup_state = copy.last_state
    copy.run(jax.random.key(1), X, Y + X)
    assert tracked(copy)[:, 100:, 0].mean() == pytest.approx(
        tracked(mcmc)[..., 0].mean() + 1, abs=0.05
    )


def test_the_summary(mcmc, capsys):
    msm.print_summary(mcmc, prob=0.8)
    header, *rows, note, last = (line.split() for line in capsys.readouterr().out.splitlines())
    assert header == ["mean", "sd", "median", "10%", "90%", "ess", "r_hat"]
    assert [row[:-7] for row in rows] == [
        ["slope"],
        *(["errors", f"q{q}"] for q in (5, 25, 50, 75, 95)),
    ]
    assert float(rows[0][1]) == pytest.approx(tracked(mcmc)[..., 0].mean(), abs=1e-3)
    assert " ".join(note).startswith("errors is the law at the average loc")
    assert last[:3] == ["Number", "of", "divergences:"]
    msm.print_summary(mcmc, exclude_deterministic=False)
    assert "height" in capsys.readouterr().out


def test_a_mass_matrix_by_name_in_float64(mcmc):
    with jax.enable_x64(True):
        mass = {("slope",): np.full((1, 1), 0.01)}
        kernel = msm.MSMGibbs(regression, dense_mass=[("slope",)], inverse_mass_matrix=mass)
        draws = tracked(run(kernel, num_chains=1, num_samples=1200))
    assert draws.dtype == np.float64
    assert_same_means(draws, tracked(mcmc))


def test_traced_data_that_are_missing_spoil_every_draw():
    @jax.jit
    def slopes(y):
        mcmc = MCMC(msm.MSMGibbs(regression), num_warmup=5, num_samples=5, progress_bar=False)
        mcmc.run(jax.random.key(0), X, y)
        return mcmc.get_samples()["slope"]

    assert np.isfinite(slopes(Y)).all() and np.isnan(slopes(np.append(Y[1:], np.nan))).all()


@pytest.mark.newest
def test_from_mcmc_and_arviz(mcmc, tmp_path, figures):
    import arviz

    post = msm.Posterior.from_mcmc(mcmc, "errors", loc=0, scale=1)
    np.testing.assert_allclose(np.log(post.pdf_draws(1.0)), tracked(mcmc)[..., 1], atol=1e-4)
    assert len(post.plot().lines) == 1
    assert post.diagnostics().r_hat.shape == (20,)
    post.save(tmp_path / "fit.npz")
    assert msm.load(tmp_path / "fit.npz").pdf(0.0) == post.pdf(0.0)

    with pytest.raises(ValueError, match="has no density 'noise'"):
        msm.Posterior.from_mcmc(mcmc, "noise")
    with pytest.raises(ValueError, match="from_numpyro"):
        post.lpml()

    exported = arviz.from_numpyro(mcmc, log_likelihood=True)
    assert exported.log_likelihood["y"].shape == (2, 600, 40)
    assert -70 < elpd(exported) < -25


def test_random_effects_scales_and_groups_in_one_model():
    rng = np.random.default_rng(2)
    effects, unit = rng.choice([-1.5, 1.5], 30), np.repeat(np.arange(30), 6)
    spread, group = np.tile([0.1, 0.3], 90), np.tile([0, 0, 1], 60)
    y = effects[unit] + spread * rng.normal(size=180) * np.where(group == 0, 0.3, 1.5)

    def model(y):
        with_effects, errors = (
            msm.density("f", PRIOR),
            msm.density("e", PRIOR.replace(lam=0.3), num_groups=2),
        )
        with numpyro.plate("units", 30):
            effect = numpyro.sample("effect", with_effects)
        numpyro.sample("y", errors.select(group).affine(effect[unit], spread), obs=y)

    mcmc = MCMC(msm.MSMGibbs(model), num_warmup=300, num_samples=400, progress_bar=False)
    mcmc.run(jax.random.key(0), jnp.asarray(y))
    np.testing.assert_allclose(mcmc.get_samples()["effect"].mean(0), effects, atol=0.35)
    left, middle, right = msm.Posterior.from_mcmc(mcmc, "f").pdf([-1.5, 0, 1.5])
    assert middle < min(left, right) / 5
    errors = msm.Posterior.from_mcmc(mcmc, "e", loc=0, scale=1)
    narrow, wide = (np.diff(errors.quantile([0.25, 0.75], group=g)) for g in (0, 1))
    assert wide > 2 * narrow


def test_chains_whose_discrete_sites_start_apart():
    def model():
        level = numpyro.sample("level", dist.Normal())
        h = numpyro.sample("h", dist.Bernoulli(0.5).expand([2]))
        numpyro.sample("y", msm.density("f", PRIOR).affine(level * h[0]), obs=Y[:10])

    kernel = Gibbs([(msm.MSMGibbs(model), None), (DiscreteGibbs(model), ["h"])])
    mcmc = MCMC(kernel, num_warmup=5, num_samples=5, num_chains=3, chain_method="sequential")
    mcmc.run(jax.random.key(0))
    assert mcmc.get_samples()["h"].shape == (15, 2)
