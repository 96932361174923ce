"""The summaries of a joint posterior, against sums and integrals of its own density."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import msm_jax as msm
from tests.support import UNMIXED

AT = {"height": 165.0, "weight": 63.0, "dose": 2.9e-10}
GRIDS = {"weight": np.linspace(20, 120, 201), "dose": np.linspace(-2e-10, 6e-10, 161)}
SAVED = Path(__file__).parents[1] / "saved" / "version_2_joint.npz"


@pytest.fixture(scope="module")
def people():
    """Two humps, with one column rounded, one in tiny units, and one with gaps."""
    rng = np.random.default_rng(0)
    tall = rng.random(300) < 0.35
    height = 160 + 30 * tall + rng.normal(0, 5, 300)
    weight = 60 + 0.6 * (height - 160) + rng.normal(0, 4, 300)
    dose = (3 - 2.0 * tall + rng.normal(0, 0.4, 300)) * 1e-10
    # Missing at random, but not completely: the heavier are weighed less often.
    weight[rng.random(300) < np.where(tall, 0.6, 0.1)] = np.nan
    table = pd.DataFrame({"height": np.round(height), "weight": weight, "dose": dose})
    return table, tall


@pytest.fixture(scope="module")
def joint(people):
    options = {"num_samples": 200, "thinning": 20, "progress_bar": False}
    return msm.fit_joint(people[0], missing="integrate", **options)


def test_the_density_is_that_of_the_stored_kernels(joint):
    draws, frame = joint._fit.draws, joint._fit.data.frame
    linear, expected = frame.scales[:, None] * frame.axes, 0
    for node, log_weight in enumerate(draws.log_weights[1, 7, 0]):
        root = linear @ np.linalg.inv(draws.variances[1, 7, :, :, node].astype(float))
        error = np.linalg.solve(
            root, list(AT.values()) - frame.restore(draws.locations[1, 7, :, node])
        )
        expected += np.exp(log_weight) * stats.norm.pdf(error).prod() / abs(np.linalg.det(root))
    assert joint.pdf_draws(AT)[1, 7] == pytest.approx(expected, rel=1e-4)


def test_shapes_and_odd_points(joint, people):
    rows = people[0].dropna().to_numpy()[:6].reshape(2, 3, 3)
    draws, (lower, upper) = joint.pdf_draws(rows), joint.band(rows, 0.9)
    assert draws.shape == (4, 200, 2, 3)
    np.testing.assert_allclose(joint.pdf(rows), draws.mean((0, 1)), rtol=1e-6)
    np.testing.assert_allclose([lower, upper], np.quantile(draws, [0.05, 0.95], axis=(0, 1)))
    assert joint.pdf(np.zeros((0, 3))).shape == (0,)
    assert joint.pdf(pd.Series(AT).iloc[::-1]) == joint.pdf(AT)
    far, infinite, unknown = joint.logpdf([[1e4, 60, 0], [np.inf, 60, 0], [np.nan, 60, 0]])
    assert -np.inf == infinite < far < 0
    assert np.isnan(unknown)


def test_marginals_are_integrals_in_every_draw(joint):
    along = joint.pdf_draws(AT | {"weight": GRIDS["weight"]})
    pair = joint.marginal(["dose", "height"])
    assert pair.columns == ("dose", "height")
    np.testing.assert_allclose(pair.pdf_draws(AT), along.sum(-1) * 0.5, rtol=5e-3)
    along = pair.pdf_draws(AT | {"dose": GRIDS["dose"]})
    single = joint.marginal("height")
    assert isinstance(single, msm.Posterior)
    assert single.resolution == 1
    np.testing.assert_allclose(single.pdf_draws(165.0), along.sum(-1) * 5e-12, rtol=5e-3)


@pytest.mark.parametrize(
    ("wanted", "held"),
    [(["weight"], ["dose", "height"]), (["dose"], ["weight"]), (["dose", "height"], ["weight"])],
)
def test_conditionals_are_ratios_in_every_draw(joint, wanted, held):
    def draws(post, names):
        """A given height stands for its cell, as a normal blur of the same variance."""
        offsets, weights = np.array([-0.5, 0, 0.5]) * ("height" in held), np.array([1, 4, 1]) / 6
        at = {name: AT[name] + offsets * (name == "height" and name in held) for name in names}
        return post.pdf_draws(at if len(names) > 1 else at[names[0]]) @ weights

    ratio = draws(joint.marginal(wanted + held), wanted + held) / draws(joint.marginal(held), held)
    conditional = joint.conditional(wanted, given={name: AT[name] for name in held})
    np.testing.assert_allclose(draws(conditional, wanted), ratio, rtol=1e-3)


def test_gaps_are_integrated_out_and_not_dropped(joint, people):
    """The mean weight is 66.3, with an error near 0.6. That of the complete rows is far lower."""
    assert people[0].weight.mean() < 64.3
    weight = joint.marginal("weight")
    assert weight.expectation_draws(lambda x: x).mean() == pytest.approx(66.3, abs=1.5)
    assert len(weight.clusters().labels) == 300
    given = joint.conditional("weight", given={"height": 190})
    assert given.quantile(0.5) == pytest.approx(78, abs=2)


def test_samples_follow_the_marginals(joint):
    rows = joint.sample(0, (2, 2000))
    assert rows.shape == (2, 2000, 3)
    assert joint.sample(0, ()).shape == (3,)
    for position, column in enumerate(rows.reshape(-1, 3).T):
        # The draws are rounded as the data are, so each gets a level within its own cell.
        law = joint.marginal(position)
        low, high = law.cdf(column + law.resolution * np.array([[-0.5], [0.5]]))
        assert stats.kstest(np.random.default_rng(0).uniform(low, high), "uniform").pvalue > 1e-3
    assert np.corrcoef(stats.rankdata(rows[0], axis=0).T)[0, 1] > 0.7


def test_clusters_find_the_humps_even_of_rows_with_gaps(joint, people):
    clusters = joint.clusters()
    np.testing.assert_array_equal(clusters.labels, people[1])
    np.testing.assert_allclose(clusters.probabilities.sum(1), 1)
    np.testing.assert_allclose(clusters.locations[:, 0], [160, 190], atol=2)
    assert len(joint.clusters(min_mass=0.5).locations) == 1


def test_scores_use_what_each_row_records(joint, people):
    table, seen = people[0], people[0].weight.notna().to_numpy()
    logs = np.asarray(joint.to_arviz().log_likelihood["y"])
    for rows, post in ((seen, joint), (~seen, joint.marginal(["height", "dose"]))):
        # A cell of height is a fifth of an sd wide, so its mean density is close to its middle's.
        errors = logs[..., rows] - np.log(post.pdf_draws(table[rows]))
        assert np.abs(errors).mean() < 0.005
    assert joint.lpml() == pytest.approx(-np.log(np.exp(-logs).mean((0, 1))).sum())
    assert joint.waic() == pytest.approx(joint.lpml(), abs=3)


def test_it_describes_itself(joint):
    diagnostics = joint.diagnostics()
    assert diagnostics.x.shape == (21, 3)
    assert diagnostics.r_hat.max() < 1.05
    assert "density at row" in repr(diagnostics)
    assert "height to 1" in repr(joint)
    assert "missing values" in joint._repr_html_()
    assert joint.hyperparameters["pooling"].shape == (4, 200)


def test_a_short_run_warns(people):
    with pytest.warns(msm.ConvergenceWarning) as caught:
        msm.fit_joint(people[0], missing="integrate", num_warmup=0, num_samples=8)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda x: x.pdf([1, 2]), "3 columns"),
        (lambda x: x.pdf({"height": 1}), "lacks 'weight', 'dose'"),
        (lambda x: x.marginal("age"), "no column 'age'"),
        (lambda x: x.marginal(["dose", 2]), "none twice"),
        (lambda x: x.conditional("dose", given={"dose": 0}), "both given and wanted"),
        (lambda x: x.conditional("dose", given={"height": [1, 2]}), "one finite number"),
        (lambda x: x.conditional("dose", given=[170]), "must map columns"),
        (lambda x: x.conditional([0, 1], given={"dose": 0}).lpml(), "no rows"),
        (lambda x: x.plot(probs=95), "between 0 and 1"),
    ],
)
def test_bad_questions(joint, call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call(joint)


def test_files_keep_everything(joint, tmp_path):
    path = tmp_path / "fit.npz"
    for post, point in (
        (joint, AT),
        (joint.marginal("weight"), 60.0),
        (joint.conditional("weight", given={"height": 170}), 60.0),
        (joint.conditional([0, 1], given={"dose": 3e-10}), AT),
    ):
        post.diagnostics()
        post.save(path)
        opened = msm.load(path)
        opened.diagnostics()
        assert repr(opened) == repr(post)
        np.testing.assert_array_equal(opened.pdf_draws(point), post.pdf_draws(point))


def test_the_first_joint_file_opens():
    joint = msm.load(SAVED)
    assert joint.columns == ("height", "weight")
    assert joint.logpdf([170, 65]) == pytest.approx(-7.26090, abs=1e-4)
    assert joint.lpml() == pytest.approx(-1664.573, abs=1e-2)


def test_contours_hold_their_probability(joint, figures):
    pair = joint.marginal(["height", "dose"])
    ax = pair.plot(probs=(0.5, 0.9))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("height", "dose")
    rows = pair.sample(1, 2000)
    for path, share in zip(ax.collections[-1].get_paths(), (0.9, 0.5), strict=True):
        assert path.contains_points(rows).mean() == pytest.approx(share, abs=0.04)


def test_more_columns_make_a_grid(joint, figures):
    axes = joint.plot()
    assert [ax.get_xlabel() for ax in axes[-1]] == list(joint.columns)
    assert [[ax.has_data() for ax in row] for row in axes] == np.tri(3, dtype=bool).tolist()


@UNMIXED
@pytest.mark.slow
def test_repeated_rows_are_no_clusters():
    rng = np.random.default_rng(0)
    joint = msm.fit_joint(np.repeat(rng.normal(size=(50, 2)), 4, 0), progress_bar=False)
    assert len(joint.clusters().locations) == 1
    assert joint.logpdf(rng.normal(size=(2000, 2))).mean() > -3.0


@UNMIXED
@pytest.mark.slow
def test_a_condition_on_a_flag_is_that_group():
    rng = np.random.default_rng(0)
    x = rng.normal(2 * (flag := 1.0 * (rng.random(200) < 0.3)))
    joint = msm.fit_joint({"flag": flag, "x": x}, progress_bar=False)
    for value in (0, 1):
        median = joint.conditional("x", given={"flag": value}).quantile(0.5)
        assert median == pytest.approx(np.median(x[flag == value]), abs=0.25)
