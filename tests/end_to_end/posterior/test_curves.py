import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import same_color

from msm_jax._posterior import canvas
from tests.support import Z, quick_fit

pytestmark = pytest.mark.usefixtures("figures")


def test_plots_compose(galaxy_fit):
    ax = quick_fit(Z).plot(label="first")
    assert galaxy_fit.plot(ax=ax, label="second") is ax
    galaxy_fit.plot(ax=ax, color="black")
    ax.plot([0, 40], [0.1, 0.1])
    assert same_color([line.get_color() for line in ax.lines], ["C0", "C1", "black", "C2"])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["first", "second"]
    points = np.vstack([line.get_xydata() for line in ax.lines])
    low, high = np.transpose([ax.get_xlim(), ax.get_ylim()])
    assert np.all((low <= points) & (points <= high)) and low[1] == 0


def test_the_users_limits_and_labels_stay(galaxy_fit):
    ax = plt.subplots()[1]
    ax.set(xlim=(15, 25), xlabel="velocity")
    galaxy_fit.plot(ax=ax)
    assert ax.get_xlim() == (15, 25) and ax.get_xlabel() == "velocity"


@pytest.mark.parametrize("of", ["cdf", "sf", "hazard"])
def test_the_other_curves(galaxy_fit, of):
    x, height = galaxy_fit.plot(of=of).lines[0].get_data()
    np.testing.assert_allclose(height, getattr(galaxy_fit, of)(x), rtol=1e-4)


def test_a_heap_is_a_labelled_mass():
    post = quick_fit([*Z[:100], *[3.0] * 100], thinning=4)
    ax = post.plot()
    assert ax.get_ylim()[1] < 0.6
    assert [text.get_text()[2:] for text in ax.texts] == ["% at 3"]
    assert int(ax.texts[0].get_text()[:2]) == pytest.approx(50, abs=3)


def test_labels_of_masses_never_overprint():
    ax = quick_fit([*Z[:110], *np.repeat([3.0, 3.3, 4.4], 30)], thinning=4).plot()
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert len(boxes) == 3 and all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert [float(text.get_text().split("%")[0]) for text in ax.texts] == pytest.approx(
        [15] * 3, abs=3
    )


def test_a_mass_on_a_coarse_grid_does_not_squash_the_rest():
    ax = quick_fit([*np.round(20 + 5 * Z[:100]), *[0] * 100], thinning=4).plot()
    assert ax.get_ylim()[1] < 0.1 and ax.texts[0].get_text().endswith("% at 0")


def test_a_long_tail_gets_logarithmic_axes():
    assert quick_fit(np.exp(3 * Z)).plot().get_xscale() == "log"
    assert quick_fit([0, *np.exp(3 * Z[1:])]).plot().get_xscale() == "log"
    assert quick_fit(np.exp(Z)).plot().get_xscale() == "linear"


def test_rounded_values_are_drawn_as_means_over_cells():
    post = quick_fit(np.round(8 * Z))
    x, height = post.plot().lines[0].get_data()
    assert np.all(np.diff(x) == 1)
    np.testing.assert_allclose(height, post.cdf(x + 0.5) - post.cdf(x - 0.5), rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("label", ["$10-$20", "under_$10_to_$20", "_low", 2020, 0])
def test_a_label_is_drawn_as_given(galaxy_fit, label):
    ax = galaxy_fit.plot(label=label)
    (text,) = ax.get_legend().get_texts()
    assert text.get_text() == str(label) and not text.get_parse_math()
    ax.figure.canvas.draw()


def test_a_long_title_is_wrapped():
    ax = plt.subplots()[1]
    title = ax.set_title(canvas.wrapped("a long name of a group, " * 4, ax), fontsize="medium")
    assert title.get_window_extent().width < ax.bbox.width
