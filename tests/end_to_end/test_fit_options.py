"""Groups, bounds, counts and censoring, alone and together."""

import numpy as np
import pytest
from scipy import stats

import msm_jax as msm
from tests.support import Z, l1, quick_fit

LABELS = ["$a$ & <b>", "constant", "left", "one", "right $"]


@pytest.fixture(scope="module")
def grouped():
    y = np.concatenate([Z[:40], [0.3] * 6, Z[40:120] - 2, [1.0], Z[120:] + 2])
    return quick_fit(y, groups=np.repeat(LABELS, [40, 6, 80, 1, 80]))


def test_every_summary_takes_a_group(grouped):
    assert grouped.groups == tuple(LABELS)
    assert grouped.quantile(0.5, group="left") == pytest.approx(np.median(Z[40:120]) - 2, abs=0.3)
    assert np.median(grouped.sample(0, 500, group="right $")) == pytest.approx(2, abs=0.4)
    assert grouped.cdf(0, group="left") > 0.9 < grouped.sf(0, group="right $")
    assert np.isfinite([grouped.logpdf(0.3, group=label) for label in ("one", "constant")]).all()
    for score in (grouped.lpml, grouped.waic):
        assert score() == pytest.approx(sum(score(group=label) for label in LABELS))
    assert (
        len(grouped.diagnostics().names) == 101
        and len(grouped.diagnostics(group="one").names) == 21
    )
    assert grouped.to_arviz().posterior["density"].shape == (2, 250, 5, 20)
    for group, message in ((None, "has groups"), ("middle", "'middle' is unknown")):
        with pytest.raises(ValueError, match=message):
            grouped.pdf(0, group=group)


def test_the_questions_take_groups(grouped):
    assert grouped.modes(group="left").locations == pytest.approx([-2], abs=0.5)
    assert grouped.expectation_draws(lambda y: y, group="right $").mean() == pytest.approx(
        2, abs=0.4
    )
    assert grouped.hazard(0, group="left") > grouped.hazard(0, group="right $")
    assert (
        len(grouped.clusters().labels) == 207 and len(grouped.clusters(group="left").labels) == 80
    )


def test_comparison(grouped):
    comparison, x = grouped.compare("left", "right $"), np.array([-2.0, 2.0])
    differences = grouped.pdf_draws(x, group="left") - grouped.pdf_draws(x, group="right $")
    np.testing.assert_allclose(comparison.difference(x), differences.mean((0, 1)))
    np.testing.assert_allclose(
        comparison.band(x, 0.9), np.quantile(differences, [0.05, 0.95], (0, 1))
    )
    cells = comparison.cells()
    assert cells["lower"][0] > 0.8 and cells["upper"][1] < -0.8 and cells["prob_positive"][0] == 1
    expected = grouped.cdf(cells["end"][2], group="left") - grouped.cdf(
        cells["end"][2], group="right $"
    )
    assert cells["difference"][2] == pytest.approx(expected, abs=1e-5)


def test_labels_are_plain_text(grouped, figures):
    comparison = grouped.compare(LABELS[0], LABELS[-1]).plot()
    for axes in (grouped.plot(), grouped.plot_tree()):
        assert [ax.get_title() for ax in axes] == LABELS
        assert not any(ax.title.get_parse_math() for ax in axes)
    texts = [comparison[0].title, *comparison[0].figure.legends[0].get_texts()]
    assert not any(text.get_parse_math() for text in texts)
    comparison[0].figure.canvas.draw()
    assert "<span>$</span> &amp; &lt;b&gt;" in grouped._repr_html_()


@pytest.mark.slow
def test_shared_kernels_beat_separate_fits():
    rng, x = np.random.default_rng(0), np.linspace(-5, 5, 201)
    shares = rng.uniform(0.15, 0.85, 12)
    ys = np.where(
        rng.uniform(size=(12, 30)) < shares[:, None],
        rng.normal(-1.5, 0.5, (12, 30)),
        rng.normal(1.5, 0.8, (12, 30)),
    )
    truths = np.outer(shares, stats.norm.pdf(x, -1.5, 0.5)) + np.outer(
        1 - shares, stats.norm.pdf(x, 1.5, 0.8)
    )
    post = quick_fit(ys.ravel(), groups=np.repeat(np.arange(12), 30), num_samples=500)
    together = l1([post.pdf(x, group=g) for g in range(12)], truths, x).mean()
    assert together < 0.8 * l1([quick_fit(y, num_samples=500).pdf(x) for y in ys], truths, x).mean()


@pytest.mark.parametrize(
    ("law", "bounds"),
    [(stats.expon(), (0, None)), (stats.uniform(), (0, 1))],
    ids=["exponential", "uniform"],
)
@pytest.mark.slow
def test_bounds(law, bounds):
    y = law.ppf((np.arange(1000) + 0.5) / 1000)
    y[:3], top = 0, law.support()[1]
    y[-3:] = np.where(top == 1, 1, y[-3:])
    post = quick_fit(y, bounds=bounds, atoms=None, num_samples=500)
    edge = np.array([0, 0.01, 0.05, 0.99, 1])
    np.testing.assert_allclose(post.pdf(edge), law.pdf(edge), rtol=0.12)
    np.testing.assert_array_equal(post.pdf([-1e-9, top + 1e-9]), 0)
    np.testing.assert_array_equal(post.cdf([-1, 0, top]), [0, 0, 1])
    x = np.linspace(0, min(top, 15), 1500)
    assert np.trapezoid(post.pdf(x), x) == pytest.approx(1, abs=2e-3)
    np.testing.assert_allclose(post.quantile([0, 0.5, 1]), law.ppf([0, 0.5, 1]), atol=0.02)
    assert stats.kstest(post.sample(0, 2000), law.cdf).pvalue > 1e-3


@pytest.mark.slow
def test_censored_survival_tracks_kaplan_meier():
    rng = np.random.default_rng(0)
    death, exit_ = np.ceil(400 * rng.weibull(1.3, 230)), np.ceil(rng.uniform(80, 1100, 230))
    time, censored = np.minimum(death, exit_), exit_ < death
    post = quick_fit(msm.Intervals(time, np.where(censored, np.inf, time)), bounds=(0, None))
    days = np.linspace(20, 800, 30)
    curve = stats.ecdf(stats.CensoredData.right_censored(time, censored)).sf.evaluate(days)
    np.testing.assert_allclose(post.sf(days), curve, atol=0.05)
    terms = np.exp(post.to_arviz().log_likelihood["y"].values).mean((0, 1))
    np.testing.assert_allclose(terms[censored], post.sf(time[censored]), rtol=1e-3)


@pytest.mark.parametrize("total", [500, pytest.param(10**9, marks=pytest.mark.slow)])
def test_a_histogram(total):
    edges = np.array([-np.inf, *np.linspace(-2.5, 2.5, 11), np.inf])
    chances = np.diff(stats.norm.cdf(edges))
    counts = np.random.default_rng(0).multinomial(total, chances)
    post = quick_fit(msm.Intervals(edges[:-1], edges[1:]), weights=counts)
    fitted = np.diff(post.cdf(edges))
    assert np.all(np.abs(fitted - chances) < 4.5 * np.sqrt(chances / total))
    assert post.lpml() == pytest.approx(counts @ np.log(fitted), abs=15)


@pytest.mark.slow
def test_all_options_together():
    edges, scales = np.array([0, 0.5, 1, 2, 4, np.inf]), {"short": 1.0, "long": 3.0}
    counts = [
        np.round(300 * np.diff(stats.expon.cdf(edges, scale=scale))) for scale in scales.values()
    ]
    y = msm.Intervals([*edges[:-1], *edges[:-1], 0.7], [*edges[1:], *edges[1:], 0.7])
    post = quick_fit(
        y,
        weights=[*counts[0], *counts[1], 1],
        groups=["short"] * 5 + ["long"] * 6,
        bounds=(0, None),
    )
    for label, scale in scales.items():
        np.testing.assert_allclose(
            post.cdf(edges, group=label), stats.expon.cdf(edges, scale=scale), atol=0.03
        )


@pytest.mark.slow
def test_svi_takes_bounds_rounding_and_counts():
    values, counts = np.unique(
        np.round(stats.expon.rvs(size=2000, random_state=0), 1), return_counts=True
    )
    post, x = (
        quick_fit(values, weights=counts, bounds=(0, None), method="svi"),
        np.linspace(0, 8, 200),
    )
    assert post.resolution == 0.1 and l1(post.pdf(x), stats.expon.pdf(x), x) < 0.08
