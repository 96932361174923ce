import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import msm_jax as msm
from msm_jax._regression.data import tables
from msm_jax._regression.posterior import slices
from tests.support import UNMIXED, assert_mean, elpd, parts_of, quick_fit, read

pytestmark = pytest.mark.slow


def people(seed, size):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "age": rng.uniform(20, 60, size),
            "town": rng.choice(["Ayr", "Ely"], size),
            "idle": rng.normal(size=size),
        }
    )
    return table, law_of(table).rvs(random_state=rng)


def law_of(table):
    centre = 170 + 3 * np.sin(table.age / 6) + 2 * (table.town == "Ely")
    return stats.gumbel_r(centre.to_numpy(), np.exp(table.age / 30 - 2).to_numpy())


TABLE, Y = people(0, 400)
NEW, NEW_Y = people(1, 320)
FEW = NEW[:5]


@pytest.fixture(scope="module")
def post():
    return quick_fit(Y, covariates=TABLE, num_warmup=1000, thinning=12)


def test_the_estimate_is_close_and_calibrated(post):
    gap = post.logpdf(NEW_Y, covariates=NEW) - law_of(NEW).logpdf(NEW_Y)
    assert gap.mean() > -0.04 - 3 * stats.sem(gap)
    assert stats.kstest(post.cdf(NEW_Y, covariates=NEW), "uniform").pvalue > 0.001


def test_an_irrelevant_covariate_drops_out(post):
    low, high = (post.quantile_draws(0.5, covariates=FEW.assign(idle=x)) for x in (-1, 1))
    # With no shrinkage, the difference would be about as large as the posterior sd.
    assert np.all(np.median(np.abs(high - low), (0, 1)) < 0.1 * low.std((0, 1)))


def test_rows_broadcast_against_the_first_argument(post):
    grid = np.linspace(160, 195, 701)
    table = post.pdf(grid[:, None], covariates=FEW)
    np.testing.assert_allclose(np.trapezoid(table, grid, axis=0), 1, atol=0.003)
    at = np.arange(5) * 20 + 180
    np.testing.assert_allclose(post.pdf(grid[at], covariates=FEW), table[at, range(5)], rtol=1e-3)
    draws = post.pdf_draws(grid[at, None], covariates=FEW)
    np.testing.assert_allclose(draws.mean((0, 1)), table[at], rtol=1e-3)
    assert post.pdf(170.0, covariates=FEW.iloc[0]).shape == ()
    assert (
        post.pdf([], covariates=FEW[:0]).shape == post.mean_scale(covariates=FEW[:0]).shape == (0,)
    )
    with pytest.raises(ValueError, match=r"does not broadcast against 5 rows.*None"):
        post.pdf(grid, covariates=FEW)


def test_quantiles_invert_the_cdf(post):
    levels = np.array([[1e-6], [0.1], [0.5], [0.9], [1 - 1e-6]])
    x = post.quantile(levels, covariates=FEW)
    tails = np.minimum(post.cdf(x, covariates=FEW), post.sf(x, covariates=FEW))
    np.testing.assert_allclose(tails / np.minimum(levels, 1 - levels), 1, rtol=1e-3)
    assert np.isinf(post.quantile([[0], [1]], covariates=FEW)).all()
    medians = post.quantile_draws(0.5, covariates=FEW)
    lower, upper = post.band(np.median(medians, (0, 1)), 0.01, covariates=FEW, of="cdf")
    np.testing.assert_allclose([lower, upper], 0.5, atol=0.003)


def test_samples_follow_the_law(post):
    draws, cuts = post.sample(0, 2000, covariates=FEW), post.quantile(0.3, covariates=FEW)
    assert_mean(draws < cuts, 0.3)
    chances = post.expectation_draws(lambda y: y < cuts[0], covariates=FEW)
    assert chances.shape == (2, 250, 5) and chances[..., 0].mean() == pytest.approx(0.3, abs=0.005)


@UNMIXED
def test_questions_by_row(post, figures):
    rows, levels = FEW[:2], [0.03, 0.97]
    found = post.estimate(lambda law: law.quantile(levels), covariates=rows)
    expected = post.quantile_draws(np.array(levels)[:, None], covariates=rows).swapaxes(2, 3)
    np.testing.assert_allclose(found.draws, expected, atol=0.03)
    assert post.describe(covariates=rows)["mean"].value == pytest.approx(
        post.mean(covariates=rows), abs=0.1
    )
    assert stats.kstest(post.pit(), "uniform").pvalue > 0.05
    shares = [line.get_ydata() for line in post.plot_check(along="town").lines[::2]]
    np.testing.assert_allclose(shares, np.repeat([[0.1], [0.5], [0.9]], 2, 1), atol=0.06)
    ax = post.plot(along="age", quantiles=[0.03, 0.1, 0.5, 0.97])
    assert len(ax.lines) == 4 and "3%, 10% and 97%" in ax.get_legend_handles_labels()[1]


def test_bands_widen_far_outside_the_data(post):
    for name, values in {"age": [40, 70, 120], "idle": [0, 5, 10]}.items():
        draws = post.quantile_draws(0.5, covariates=FEW.iloc[0].to_dict() | {name: values})
        inside, near, far = draws.std((0, 1))
        assert 2 * inside < near < far


def test_scores_and_exports(post, tmp_path):
    exported = post.to_arviz()
    assert elpd(exported) == pytest.approx(post.lpml(), abs=3) == pytest.approx(post.waic(), abs=3)
    assert post.lpml() < post.logpdf(Y, covariates=TABLE).sum()
    assert len(post.diagnostics().r_hat) == 21 and "3: age, town, idle" in repr(post)
    post.save(tmp_path / "fit")
    back = msm.load(tmp_path / "fit")
    far = FEW.assign(age=99)
    np.testing.assert_array_equal(*(x.pdf_draws(170, covariates=far) for x in (back, post)))
    assert back.lpml() == post.lpml()


def test_plots(post, figures):
    assert [ax.get_xlabel() for ax in post.plot()] == ["age", "town", "idle"]
    ax = post.plot(along="age", covariates={"town": "Ayr"}, label="Ayr")
    post.plot(along="age", covariates={"town": "Ely"}, label="Ely", ax=ax)
    ayr, ely = (line for line in ax.lines if not line.get_label().startswith("_"))
    assert ayr.get_color() != ely.get_color()
    assert np.mean(ely.get_ydata() - ayr.get_ydata()) == pytest.approx(2, abs=0.3)
    assert len(post.plot(covariates=FEW[:2], of="cdf").get_legend().get_texts()) == 2


def test_questions_without_an_answer_are_refused(post, galaxy_fit):
    calls = {
        "pass covariates= as rows of 'age'": lambda: post.pdf(170),
        "no covariates": lambda: galaxy_fit.pdf(20, covariates=[1]),
        "takes no along": lambda: galaxy_fit.plot(along="age"),
        "along='height' is unknown": lambda: post.plot(along="height"),
        "one row": lambda: post.modes(covariates=FEW),
        "share no modes": post.clusters,
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()


def uniform_rows(seed):
    rng = np.random.default_rng(seed)
    return rng, rng.random(400)


@UNMIXED
def test_a_shape_that_changes_and_one_that_does_not(tmp_path):
    rng, x = uniform_rows(2)
    forked = rng.choice([-2, 2], 400) * x**2 + rng.normal(0, 0.2, 400)
    flat = rng.choice([-1, 1], 400) + rng.normal(0, 0.4, 400)
    options = {"num_chains": 2, "num_samples": 250, "thinning": 4, "progress_bar": False}
    posts = msm.fit_many([forked, flat], covariates=[x, x], checkpoint=tmp_path, **options)
    assert [len(posts[0].modes(covariates=at).locations) for at in (0.05, 0.9)] == [1, 2]
    assert posts[1].lpml() > quick_fit(flat).lpml() - 3
    again = msm.fit_many([forked, flat], covariates=x, checkpoint=tmp_path, **options)
    np.testing.assert_array_equal(*(each.pdf(0, covariates=x[:3]) for each in (posts, again)))
    with pytest.raises(ValueError, match="covariates"):
        msm.fit_many([forked, flat], covariates=x[::-1], checkpoint=tmp_path, **options)


def test_bounds_censoring_and_rounding_combine():
    rng, x = uniform_rows(3)
    days, followed = np.round(rng.exponential(10 * np.exp(2 * x))), rng.uniform(20, 150, 400)
    times = msm.Intervals(np.minimum(days, followed), np.where(days > followed, np.inf, days))
    post, at = quick_fit(times, covariates=x, bounds=(0, None), thinning=2), np.array([0.2, 0.8])
    assert post.resolution == 1 and not post.pdf(-1, covariates=at).any()
    medians = post.quantile_draws(0.5, covariates=at)
    errors = medians.mean((0, 1)) - 10 * np.exp(2 * at) * np.log(2)
    assert np.all(np.abs(errors) < 3.5 * medians.std((0, 1)))
    np.testing.assert_allclose(
        post.cdf(post.quantile(0.02, covariates=at), covariates=at), 0.02, rtol=0.01
    )
    assert post.sample(0, 500, covariates=at).min() >= 0


def test_a_heap_stays_put_while_the_rest_moves():
    rng, x = uniform_rows(4)
    y = np.where(rng.random(400) < 0.7 - 0.6 * x, 0, rng.normal(5 + 10 * x, 1))
    post, at = quick_fit(y, covariates=x, thinning=2), np.array([0.1, 0.9])
    heap = np.diff(post.cdf([[-0.1], [0.1]], covariates=at), axis=0)[0]
    np.testing.assert_allclose(heap, 0.7 - 0.6 * at, atol=0.15)
    np.testing.assert_allclose(post.quantile((1 + heap) / 2, covariates=at), 5 + 10 * at, atol=0.6)


def test_a_trend_that_dwarfs_the_noise_is_fitted_in_float64():
    rng, x = uniform_rows(5)
    post = quick_fit(1e4 * x + rng.normal(0, 0.01, 400), covariates=1e9 + x)
    draws = post.quantile_draws(stats.norm.cdf([-1, 1]), covariates=1e9 + 0.5)
    assert np.all(np.abs(draws.mean((0, 1)) - [4999.99, 5000.01]) < 0.003)


def test_a_code_for_missing_values_leaves_the_curve_alone():
    rng, x = uniform_rows(6)
    y, at = np.sin(6 * x) + rng.normal(0, 0.2, 400), np.array([0.25, 0.5, 0.75])
    post = quick_fit(y, covariates=np.where(np.arange(400) < 40, -999, x), thinning=2)
    np.testing.assert_allclose(post.quantile(0.5, covariates=at), np.sin(6 * at), atol=0.1)


def test_a_trend_of_many_cycles_is_followed():
    rng, x = uniform_rows(7)
    post = quick_fit(np.sin(24 * np.pi * x) + rng.normal(0, 0.2, 400), covariates=x)
    crests = (np.arange(1, 11) + 0.25) / 12
    assert post.quantile(0.5, covariates=crests).mean() == pytest.approx(1, abs=0.1)


def bases_for(y, x):
    return read(y, covariates=x).covariates.bases


@pytest.mark.parametrize(("cycles", "least", "most"), [(0, 15, 15), (3, 15, 15), (30, 62, 100)])
def test_columns_are_added_only_for_a_trend_that_needs_them(cycles, least, most):
    rng, x = uniform_rows(8)
    (found,) = bases_for(np.sin(2 * np.pi * cycles * x) + 0.2 * rng.standard_t(3, 400), x)
    assert least <= len(found.table) <= most


def test_a_trend_that_is_too_fast_gets_a_warning():
    rng, x = uniform_rows(9)
    with pytest.warns(UserWarning, match="up and down about [56]. times along the covariate 'day'"):
        bases_for(np.sin(110 * np.pi * x) + rng.normal(0, 0.2, 400), {"day": x})


def test_a_trend_of_under_three_rows_a_cycle_gets_the_warning_too():
    x = np.random.default_rng(1).random(1000)
    with pytest.warns(UserWarning, match=r"up and down about [34]\d\d times"):
        bases_for(np.sin(800 * np.pi * x) + np.random.default_rng(0).normal(0, 0.2, 1000), x)


def test_a_row_number_does_not_widen_later_predictions():
    rng, x = uniform_rows(10)
    y = 3 * x + rng.normal(0, 0.3, 400)
    post = quick_fit(y, covariates={"x": x, "row": np.arange(400.0)}, thinning=10)
    later = {"x": np.full(3, 0.5), "row": np.array([200.0, 800, 1400])}
    low, high = post.quantile([[0.05], [0.95]], covariates=later)
    np.testing.assert_allclose((high - low) / 2, 0.3 * 1.645, rtol=0.25)


def test_names_of_rows_are_no_covariate():
    with pytest.raises(ValueError, match="200 categories in 200 rows"):
        read(Y[:200], covariates={"id": [f"P{number}" for number in range(200)]})


def test_tables_of_like_size_share_a_program():
    def shapes(table, y):
        return jax.tree.map(np.shape, parts_of(y, covariates=table).design)

    towns = (TABLE.assign(town=(np.arange(400) % count).astype(str)) for count in (3, 4))
    assert shapes(TABLE[:390], Y[:390]) == shapes(TABLE, Y)
    assert shapes(next(towns), Y) == shapes(next(towns), Y)


def test_a_legend_has_the_digits_that_tell_its_curves_apart():
    year = tables.Covariate("_year", None)
    assert slices._entries(year, np.array([2001.0, 2010])) == ["_year=2001", "_year=2010"]
    assert slices._entries(year, np.array([0.12341, 0.12349])) == ["_year=0.1234", "_year=0.1235"]
