"""Columns with zeros, edges and long tails, on simulated stand-ins for real ones."""

import copy
import pickle

import jax
import numpy as np
import pytest
from scipy import integrate, signal, stats

import msm_jax as msm
from benchmarks.recorded import incomes
from msm_jax.estimators import MSMDensity
from tests.support import SAVED, UNMIXED, quick_fit

RNG = np.random.default_rng(0)
EARNINGS = RNG.permutation(np.append(np.zeros(60), RNG.lognormal(9, 1, 140)))
SCORES = np.clip(RNG.normal(60, 40, 200), 0, 100)
SIZES = RNG.lognormal(0, 3, 100)
LEVELS = np.linspace(0.005, 0.995, 100)


@pytest.fixture(scope="module")
def earnings():
    return quick_fit(EARNINGS)


@pytest.fixture(scope="module")
def sizes():
    return quick_fit(SIZES)


@pytest.fixture(scope="module")
def scores():
    return quick_fit(SCORES)


@pytest.fixture(scope="module")
def logs():
    return quick_fit(EARNINGS, bounds=(0, None), atoms=[0.0], transform="log")


@pytest.fixture(params=["earnings", "sizes", "scores", "logs"])
def post(request):
    return request.getfixturevalue(request.param)


def test_zeros_are_a_point_mass(earnings, figures):
    found, textbook = earnings.atoms(), stats.binomtest(60, 200).proportion_ci()
    assert found.locations.tolist() == [0] and found.probabilities == pytest.approx([0.3], abs=0.01)
    assert found.intervals[0] == pytest.approx(textbook, abs=0.015)
    assert earnings.cdf(-1e-9) < 1e-5 and earnings.cdf(0) == pytest.approx(
        found.probabilities[0], abs=1e-5
    )
    assert earnings.pdf(0) == pytest.approx(found.probabilities[0])
    assert np.mean(earnings.sample(0, 4000) == 0) == pytest.approx(0.3, abs=0.03)
    assert not earnings.quantile_draws(0.1).any()
    assert "atoms at 0; from 0 (guessed); fitted as" in repr(earnings)
    assert all(name in repr(earnings.preparation) for name in ("scaling", "rounding", "bins"))
    ax = earnings.plot()
    assert "30% at 0" in [text.get_text() for text in ax.texts] and ax.get_ylim()[1] < 1e-3


def test_a_mass_is_a_mode_a_cluster_and_part_of_a_region(earnings):
    assert earnings.modes().locations[0] == 0
    np.testing.assert_array_equal(earnings.clusters().labels == 0, EARNINGS == 0)
    assert earnings.region(0.25).tolist() == [[0, 0]]
    low, high = earnings.region(0.8).T
    assert (earnings.cdf(high) - earnings.cdf(low - 1e-9)).sum() == pytest.approx(0.8, abs=2e-3)


def test_values_over_orders_of_magnitude_score_as_their_logs_do(sizes):
    new = stats.lognorm(3).ppf((np.arange(20_000) + 0.5) / 20_000)
    of_logs = quick_fit(np.log(SIZES)).logpdf(np.log(new)) - np.log(new)
    gains = sizes.logpdf(new) - of_logs
    # Tails that give believable draws lose on the few values far past the largest.
    assert gains[new < 2 * SIZES.max()].mean() > -0.03 and gains.mean() > -0.1
    assert sizes.cdf(0) < 1e-5 and sizes.sample(0, 10_000).min() > 0


def test_a_guessed_edge_is_soft_and_a_given_one_hard(sizes, logs):
    assert sizes.bounds is None and -40 < sizes.logpdf(-0.1) < -8
    assert logs.bounds == (0, np.inf) and logs.logpdf(-0.1) == -np.inf


def test_draws_and_moments_are_believable(galaxy_fit):
    y, draws = msm.datasets.galaxy(), galaxy_fit.sample(0, 10_000)
    assert np.abs(draws - y.mean()).max() < 4 * np.ptp(y)
    assert (galaxy_fit.mean(), galaxy_fit.std()) == pytest.approx((y.mean(), y.std()), rel=0.1)


def test_the_methods_of_a_law_agree(post):
    atoms, x = post.atoms(), post.quantile(LEVELS)
    assert np.all(post.cdf(x) > LEVELS - 1e-4) and np.all(
        post.cdf(x - 1e-6 * x - 1e-12) < LEVELS + 1e-4
    )
    np.testing.assert_allclose(post.cdf(x) + post.sf(x), 1, atol=1e-5)
    np.testing.assert_allclose(post.pdf_draws(x).mean((0, 1)), post.pdf(x), rtol=1e-4)
    grid = np.setdiff1d(post.quantile(np.linspace(0.35, 0.7, 3000)), atoms.locations)
    assert integrate.trapezoid(post.pdf(grid), grid) == pytest.approx(
        np.ptp(post.cdf(grid)), abs=1e-3
    )
    draws = post.sample(0, 40_000)
    np.testing.assert_allclose((draws[:, None] <= x).mean(0), post.cdf(x), atol=0.012)
    assert abs(draws.mean() - post.mean()) < 4 * post.std() / 200
    means = post.expectation_draws(lambda y: y, tail=0)
    assert means.mean() == pytest.approx(post.mean(), rel=0.01)
    assert post.to_arviz().log_likelihood["y"].shape[-1] == post._fit.data.count.sum()


@pytest.mark.slow
def test_the_exports_have_the_same_law(post):
    x, frozen, law = post.quantile(LEVELS), post.to_scipy(), post.to_numpyro()
    frozen = pickle.loads(pickle.dumps(copy.deepcopy(frozen)))
    np.testing.assert_allclose(
        [frozen.cdf(x), frozen.pdf(x)], [post.cdf(x), post.pdf(x)], rtol=1e-3
    )
    assert (frozen.mean(), frozen.std()) == pytest.approx((post.mean(), post.std()))
    assert frozen.expect() == pytest.approx(post.mean(), rel=0.01)
    logs, below, back = jax.jit(lambda law: (law.log_prob(x), law.cdf(x), law.icdf(LEVELS)))(law)
    np.testing.assert_allclose(logs, post.logpdf(x), atol=0.02)
    np.testing.assert_allclose([below, post.cdf(back)], [post.cdf(x)] * 2, atol=0.012)
    draws = np.asarray(law.sample(jax.random.key(0), (40_000,)))
    np.testing.assert_allclose((draws[:, None] <= x).mean(0), post.cdf(x), atol=0.015)
    assert abs(law.mean - post.mean()) < 0.03 * post.std()


def test_a_law_is_saved_whole(post, tmp_path):
    post.save(tmp_path / "fit.npz")
    back, x = msm.load(tmp_path / "fit.npz"), np.array([-1.0, 0, 3, 100])
    assert back.preparation == post.preparation and back.lpml() == post.lpml()
    np.testing.assert_array_equal(back.pdf_draws(x), post.pdf_draws(x))


def test_two_values_are_two_masses(figures):
    post = quick_fit(np.repeat([0.0, 100.0], 100))
    assert post.atoms().probabilities == pytest.approx([0.5, 0.5], abs=0.01)
    assert np.ptp(post.cdf([25, 75])) < 0.002
    assert post.clusters().locations.tolist() == post.modes().locations.tolist() == [0, 100]
    assert len(post.plot().texts) == 2 and np.isfinite(post.lpml())


def test_a_lone_integer_is_no_seed(galaxy_fit):
    with pytest.raises(TypeError, match=r"sample\(0, 1000\).*sample\(1000, \(\)\)"):
        galaxy_fit.sample(1000)
    assert np.shape(galaxy_fit.sample(1000, ())) == np.shape(galaxy_fit.sample(jax.random.key(0)))


@pytest.mark.filterwarnings("ignore::msm_jax.ConvergenceWarning")
def test_the_estimators_take_the_options():
    options = {"num_chains": 2, "num_warmup": 300, "num_samples": 250}
    found = MSMDensity(transform="log", random_state=0, **options).fit(EARNINGS[:, None])
    assert found.posterior_.bounds == (0, np.inf) and found.get_params()["transform"] == "log"
    assert not hasattr(found, "transform") and found.posterior_.preparation.atoms == (0,)


@pytest.mark.filterwarnings("ignore::msm_jax.ConvergenceWarning")
@UNMIXED
@pytest.mark.slow
def test_each_data_set_of_a_study_has_its_own_law():
    posts = msm.fit_many([EARNINGS, SCORES], num_samples=100, progress_bar=False)
    assert [post.preparation.atoms for post in posts] == [(0,), (0, 100)]
    assert posts.mean() == pytest.approx([EARNINGS.mean(), SCORES.mean()], rel=0.1)


def test_version_4_opens_for_good():
    """The files and these figures were written when the version was made. Never regenerate them."""
    survey, costs = msm.load(SAVED / "version_4.npz")
    joint = msm.load(SAVED / "version_4_joint.npz")
    found = [
        *survey.pdf([-1, 0, 2]),
        survey.lpml(),
        *costs.pdf([0, 2], covariates={"age": 30}),
        *joint.pdf([[0, 0.5], [2, 0.5]]),
    ]
    expected = [8.68982e-08, 0.745385, 0.017616, -38.6517, 0.36711, 0.108847, 0.296078, 0.0794002]
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.slow
def test_version_4_with_windows_errors_gaps_and_levels_opens_for_good():
    """Never regenerate these. The data are R's boot::channing and palmerpenguins, or simulated."""
    names = "truncated", "errors", "gaps", "mixed"
    truncated, errors, gaps, mixed = (msm.load(SAVED / f"version_4_{name}.npz") for name in names)
    found = [
        truncated.lpml(),
        errors.lpml(),
        gaps.pdf(1.0, covariates=[[np.nan, 0.5]])[0],
        mixed.logpdf(["Adelie", "Torgersen", 39.1, 18.7, 3750, "male"]),
    ]
    np.testing.assert_allclose(found, [-644.843, -353.612, 0.138809, -13.1175], rtol=1e-4)


@pytest.mark.slow
def test_uniform_values_are_flat_and_one_cluster():
    post = quick_fit(np.random.default_rng(1).uniform(size=1000), thinning=4)
    np.testing.assert_allclose(post.pdf(np.linspace(0.001, 0.999, 30)), 1, rtol=0.2)
    assert len(post.clusters().locations) == 1 and post.modes().probabilities[1] > 0.7


@pytest.mark.slow
def test_each_group_has_its_own_share_of_zeros():
    groups = (np.arange(200) % 2 == 0) & (EARNINGS == 0) | (np.arange(200) % 5 == 0)
    post = quick_fit(EARNINGS, groups=groups)
    for group in (False, True):
        share = np.mean(EARNINGS[groups == group] == 0)
        assert post.atoms(group=group).probabilities == pytest.approx([share], abs=0.02)
    gap = np.subtract(*(post.pdf(0, group=group) for group in (True, False)))
    assert post.compare(True, False).difference(0) == pytest.approx(gap)


@pytest.mark.slow
@pytest.mark.long_run
def test_many_heaped_wages_count_in_full(figures):
    y = incomes("Over hours that vary", 60_000, 0)[0]
    post, x = quick_fit(y), np.quantile(y, [0.1, 0.5, 0.9])
    low, high = np.quantile(post.expectation_draws(lambda y: y), [0.025, 0.975])
    assert low < y.mean() < high < low + 1.5 * 3.92 * stats.sem(y)
    share = post.cdf(x)
    assert np.all(
        np.ptp(post.band(x, of="cdf"), 0) < 1.5 * 3.92 * np.sqrt(share * (1 - share) / len(y))
    )
    height = post.plot().lines[0].get_ydata()
    assert len(signal.find_peaks(height, prominence=height.max() / 20)[0]) == 1


@pytest.mark.slow
def test_an_oversampled_tail_is_kept():
    rng = np.random.default_rng(0)
    wealth = rng.lognormal(10, 1.3, 100_000) * np.where(rng.random(100_000) < 0.02, 8, 1)
    chances = np.clip(wealth / 1e7, 0.002, 1)
    taken = rng.random(100_000) < chances
    y, weights = wealth[taken], 1 / chances[taken]
    post = quick_fit(y, sampling_weights=weights, thinning=4)
    assert post.sf(1e6) == pytest.approx(np.average(y > 1e6, weights=weights), rel=0.25)
    picks = rng.integers(len(y), size=(1000, len(y)))
    means = np.average(y[picks], 1, weights[picks]), post.expectation_draws(lambda y: y)
    bootstrap, ours = (np.ptp(np.quantile(x, [0.025, 0.975])) for x in means)
    assert 0.7 < ours / bootstrap < 1.3


@pytest.mark.slow
def test_a_hurdle_follows_its_covariate(figures):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 400)
    y = np.where(rng.random(400) < stats.logistic.cdf(-x), 0, rng.lognormal(x, 0.7))
    post, at = quick_fit(y, covariates=x), np.array([-1.5, 0, 1.5])
    found, zeros = post.atoms(covariates=at), stats.logistic.cdf(-at)
    assert found.probabilities[:, 0] == pytest.approx(zeros, abs=0.1)
    assert post.cdf(0, covariates=at) == pytest.approx(found.probabilities[:, 0], abs=1e-5)
    assert post.mean(covariates=at) == pytest.approx((1 - zeros) * np.exp(at + 0.245), rel=0.4)
    draws = post.sample(0, 4000, covariates=at)
    assert draws.min() == 0 and (draws == 0).mean(0) == pytest.approx(zeros, abs=0.1)
    upper = post.quantile(0.95, covariates=at)
    assert post.cdf(upper, covariates=at) == pytest.approx(0.95, abs=1e-3)
    assert np.median(post.quantile_draws(0.95, covariates=at), (0, 1)) == pytest.approx(
        upper, rel=0.15
    )
    assert not post.quantile_draws(0.5, covariates=at[:1]).any()
    assert np.isfinite(post.lpml()) and post.plot().has_data() and post.plot(covariates=at).texts


@pytest.mark.slow
def test_a_joint_column_is_as_the_column_alone(tmp_path, figures):
    rng = np.random.default_rng(0)
    hidden, noise = rng.normal(size=(2, 200))
    costs = np.where(hidden + noise > 0.35, 0, np.exp(2 * hidden + rng.normal(size=200)))
    table = {"cost": costs, "size": np.exp(3 * hidden)}
    joint = msm.fit_joint(table, progress_bar=False, num_samples=250, thinning=4)
    for name, y in table.items():
        own, x = joint.marginal(name), np.quantile(y, [0.2, 0.5, 0.7, 0.9])
        assert own.cdf(-1e-9) < 1e-5
        np.testing.assert_allclose(own.cdf(x), quick_fit(y).cdf(x), atol=0.05)
        rows = joint.sample(0, 20_000)[:, joint.columns.index(name)]
        np.testing.assert_allclose((rows[:, None] <= x).mean(0), own.cdf(x), atol=0.015)
    # A joint density is a marginal times a conditional, at a mass as elsewhere.
    for cost in (0.0, 0.5):
        rest = joint.conditional("size", given={"cost": cost}).pdf_draws(2.0)
        expected = joint.marginal("cost").pdf_draws(cost) * rest
        np.testing.assert_allclose(joint.pdf_draws([cost, 2.0]), expected, rtol=0.01)
    small, large = (joint.conditional("cost", given={"size": x}).pdf(0) for x in (0.02, 50))
    assert small < 0.2 < 0.6 < large and -60 < joint.logpdf([-1.0, 2.0]) < -10
    rows, law = joint.sample(1, 300), joint.to_numpyro()
    assert np.median(np.abs(law.log_prob(rows) - joint.logpdf(rows))) < 0.02
    assert np.mean(law.sample(jax.random.key(0), (4000,))[:, 0] == 0) == pytest.approx(
        0.4, abs=0.08
    )
    joint.save(tmp_path / "fit.npz")
    assert msm.load(tmp_path / "fit.npz").lpml() == joint.lpml() and joint.plot().has_data()
