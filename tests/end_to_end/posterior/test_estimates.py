"""Any question of a law, with its interval, and the checks of a fit against its data."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import stats

import msm_jax as msm
from msm_jax import functionals as fn
from tests.support import UNMIXED, Z, quick_fit

pytestmark = UNMIXED

RNG = np.random.default_rng(0)
AMOUNTS = np.exp(Z + np.repeat([0.5, 0], 100)) * (RNG.random(200) > np.repeat([0.2, 0.5], 100))
LABELS = np.repeat(["<a> $x$", "b"], 100)


@pytest.fixture(scope="module")
def amounts():
    return quick_fit(AMOUNTS, groups=LABELS)


@pytest.fixture(scope="module")
def unfinished():
    times = np.random.default_rng(1).exponential(10, 250)
    return quick_fit(msm.Intervals(np.minimum(times, 2), np.where(times < 2, times, np.inf)))


def test_a_drawn_law_is_the_draw(amounts):
    x, levels = np.array([0.0, 0.7, 6.0]), np.array([0.1, 0.8, 0.99])

    def asked(law):
        return [law.pdf(x), law.cdf(x), 1 - law.sf(x), law.quantile(levels)]

    cdf = amounts.cdf_draws(x, group="b")
    expected = amounts.pdf_draws(x, group="b"), cdf, cdf, amounts.quantile_draws(levels, group="b")
    errors = np.abs(amounts.estimate(asked, group="b").draws - (both := np.stack(expected, 2)))
    assert (np.quantile(errors / (both + 1e-9), 0.9, (0, 1)) < 5e-3).all()
    moments = amounts.estimate(
        lambda law: [law.mean(), law.std(), law.expect(np.square)], group="b"
    )
    mean, sd, square = np.moveaxis(moments.draws, -1, 0)
    np.testing.assert_allclose(mean**2 + sd**2, square, rtol=1e-6)
    assert mean.mean() == pytest.approx(amounts.mean(group="b"), rel=2e-3)


def test_an_estimate_prints_and_holds_its_interval(galaxy_fit):
    found = galaxy_fit.estimate(lambda law: law.quantile(0.5), 0.8)
    assert np.mean((found.draws > found.lower) & (found.draws < found.upper)) == pytest.approx(
        0.8, abs=0.002
    )
    assert (
        repr(found) == f"{float(found):.2f} (80% interval {found.lower:.2f} to {found.upper:.2f})"
    )
    assert found.r_hat < 1.02 and found.ess > 400 and found.identified
    chance = galaxy_fit.estimate(lambda law: law.quantile(0.5) > found.upper)
    assert chance.value == pytest.approx(0.1, abs=0.002)


def test_a_log_is_defined_unless_the_data_forbid_it(galaxy_fit, amounts):
    found = galaxy_fit.estimate(lambda law: law.expect(np.log))
    assert found.lower < np.log(msm.datasets.galaxy()).mean() < found.upper
    with pytest.raises(ValueError, match="not finite at 0"):
        amounts.estimate(lambda law: law.expect(np.log), group="b")


def test_only_groups_that_overlap_get_denser_sticks(amounts):
    apart = quick_fit(Z + np.repeat([9, 0], 100), groups=LABELS, num_warmup=0, num_samples=1)
    assert amounts.prior.concentration > apart.prior.concentration == msm.Prior().concentration


def test_chains_that_disagree_about_a_quantity_warn(galaxy_fit):
    fit = galaxy_fit._fit.thinned(400)
    apart = fit.draws._replace(
        locations=fit.draws.locations + np.arange(4, dtype="f")[:, None, None]
    )
    with pytest.warns(msm.ConvergenceWarning, match="disagree about this quantity"):
        msm.Posterior(replace(fit, draws=apart)).estimate(lambda law: law.mean())


def test_a_comparison_counts_ties(amounts):
    first, second = AMOUNTS[:100], AMOUNTS[100:]
    found = amounts.compare("<a> $x$", "b").estimate(fn.superiority)
    assert found.value == pytest.approx(stats.mannwhitneyu(first, second).statistic / 1e4, abs=0.02)
    assert amounts.compare("b", "b").estimate(fn.superiority).draws == pytest.approx(0.5, abs=1e-9)


def test_the_description_has_a_row_for_each_group(amounts):
    table = amounts.describe()
    assert table.rows == amounts.groups and list(table)[:3] == ["mean", "sd", "5%"]
    assert (table["mean"].lower < AMOUNTS.reshape(2, -1).mean(1)).all()
    assert (table["mean"].upper > AMOUNTS.reshape(2, -1).mean(1)).all()
    assert table["25%"].value[1] == 0 and "<a> $x$\n  mean" in repr(table)
    assert "&lt;a&gt; <span>$</span>x" in table._repr_html_()


def test_what_follow_up_never_reached(unfinished):
    with pytest.warns(UserWarning, match="beyond the data.*above 2,"):
        median = unfinished.estimate(lambda law: law.quantile(0.5))
    assert median.lower == pytest.approx(2, abs=0.01) and median.upper == np.inf
    assert "beyond the data" in repr(median) and median.value > 2.2
    for call in (unfinished.quantile, unfinished.quantile_draws, lambda _: unfinished.mean()):
        with pytest.warns(UserWarning, match="beyond the data"):
            call(0.5)
    within = unfinished.estimate(
        lambda law: [fn.restricted_mean(law, 2), law.sf(2), law.quantile(0.05)]
    )
    truths = 10 * (1 - np.exp(-0.2)), np.exp(-0.2), 0.513
    assert within.identified.all() and ((within.lower < truths) & (truths < within.upper)).all()
    assert unfinished.quantile(0.05) < 2


def test_a_layer_past_the_data_has_a_price(amounts):
    start = 1.2 * AMOUNTS.max()
    prices = amounts.expectation_draws(lambda y: np.clip(y - start, 0, start), group="b")
    grid = np.linspace(start, 2 * start, 50)
    assert prices.mean() == pytest.approx(np.trapezoid(amounts.sf(grid, group="b"), grid), rel=0.02)


def test_transforms_are_uniform_and_leave_their_row_out(amounts, unfinished, galaxy_fit):
    for post in (amounts, unfinished):
        assert stats.kstest(post.pit(), "uniform").pvalue > 0.05
    np.testing.assert_allclose(
        amounts.pit()[AMOUNTS > 0][-5:], amounts.pit(group="b")[AMOUNTS[100:] > 0][-5:]
    )
    largest = msm.datasets.galaxy().max()
    assert galaxy_fit.pit()[-1] > galaxy_fit.cdf(largest)


def test_the_check_shows_a_misfit(amounts, figures):
    def flagged(post):
        return [np.isfinite(ax.lines[1].get_ydata()).any() for ax in post.plot_check()]

    swapped = replace(amounts._fit.data, group=1 - amounts._fit.data.group)
    assert flagged(amounts) == [False, False]
    assert flagged(msm.Posterior(replace(amounts._fit, data=swapped))) == [True, True]


@pytest.mark.slow
def test_an_estimate_is_a_summary_of_many_fits():
    options = {"num_chains": 2, "num_samples": 100, "progress_bar": False}
    ys, tail = [Z, Z + 3], partial(fn.shortfall, p=[0.5, 0.9])
    found = msm.fit_many(ys, summary=lambda post: post.estimate(tail), **options)
    assert found.draws.shape == (2, 2, 100, 2) and "[1, 1]" in repr(found)
    np.testing.assert_allclose(found.value, [[0.8, 1.75], [3.8, 4.75]], atol=0.2)
    np.testing.assert_array_equal(msm.fit_many(ys, **options).estimate(tail).upper, found.upper)


@pytest.mark.parametrize(
    ("fn", "cause"),
    [("mean", "must be a function"), (lambda law: None, "NaN or nothing"), (str, "a number")],
)
def test_functions_that_give_no_number(unfinished, fn, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        unfinished.estimate(fn)
