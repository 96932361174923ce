import random
import shutil
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import numpy as np
import pytest

import msm_jax as msm
from msm_jax._data.options import Options
from msm_jax._files import fingerprint, identity
from msm_jax._inference.tasks import Task
from tests.end_to_end.test_fit_many import OPTIONS, PRIOR, YS, X
from tests.support import SAVED, UNMIXED, Z, read

pytestmark = UNMIXED


class Pair(NamedTuple):
    height: np.ndarray
    rest: dict


def summary(post):
    return Pair(post.pdf(X), {"scale": post.mean_scale()})


def study(**changes):
    return msm.fit_many(**{"ys": YS, "prior": PRIOR, "max_memory": 1} | OPTIONS | changes)


@pytest.mark.parametrize("summary", [None, summary], ids=["fits", "summaries"])
def test_a_killed_study_goes_on_to_the_same_results(tmp_path, monkeypatch, summary):
    unbroken, inputs, fitted = study(summary=summary), Task.inputs, []

    def begin_until_killed(task):
        fitted.append(task.number)
        if fitted == [0, 1, 2]:
            raise KeyboardInterrupt
        return inputs(task)

    monkeypatch.setattr(Task, "inputs", begin_until_killed)
    folder = tmp_path / "new" / "study"
    with pytest.raises(KeyboardInterrupt):
        study(summary=summary, checkpoint=folder)
    (folder / ".0123.partial").write_bytes(b"cut short")
    for _ in range(2):
        resumed = study(summary=summary, checkpoint=str(folder), max_memory=1e9)
        assert type(resumed) is type(unbroken)
        np.testing.assert_equal(*(x if summary else x.pdf_draws(X) for x in (resumed, unbroken)))
    assert fitted == [0, 1, 2, 2]


@pytest.mark.parametrize("summarised", [False, True])
def test_a_folder_of_version_3_is_taken_over(tmp_path, summarised):
    """The folders were written by that release, and stop short of the last data set."""
    shutil.copytree(
        SAVED / f"version_3_{'summaries' if summarised else 'fits'}", folder := tmp_path / "a"
    )
    options = {"checkpoint": folder, "summary": summary if summarised else None, "num_samples": 8}
    first = msm.load(folder / "fit-0.npz").pdf(X)
    with pytest.raises(ValueError, match="different data sets"):
        study(ys=[YS[0], YS[1] + 1, YS[2]], **options)
    with pytest.warns(UserWarning, match="knew a summary") if summarised else nullcontext():
        study(**options)
    resumed = study(**options)
    np.testing.assert_allclose(
        (resumed.height if summarised else resumed.pdf(X))[0], first, rtol=1e-4
    )


def quantile_at(level):
    return lambda post: post.quantile(level)


def test_another_summary_gets_its_own_results(tmp_path):
    """On values far from zero, all quantiles agree to a thousandth."""
    options = {"ys": [y + 1e6 for y in YS], "checkpoint": tmp_path}
    medians, upper = (study(summary=quantile_at(level), **options) for level in (0.5, 0.9))
    assert np.all(upper > medians + 0.1)
    before = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    np.testing.assert_array_equal(study(summary=quantile_at(0.5), **options), medians)
    assert before == {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}


def test_a_function_is_known_by_all_that_it_reaches():
    def made(source, **values):
        exec(source, namespace := {"__name__": "__main__", "np": np, "partial": partial, **values})
        return fingerprint.of(namespace["f"])

    helper = "def g(x): return np.{}(x) if x in {{'a', 'b'}} else g(x)\nf = lambda post: g(post)"
    method = "class A:\n def __call__(self, post): return post.pdf({})\nf = A()"
    sources = [helper.format("min"), helper.format("max"), method.format(1), method.format(2)]
    sources += [f"f = partial(lambda post, q: post.quantile(q), q={q})" for q in (0.5, 0.9)]
    prints = [made(source) for source in sources]
    prints += [
        made("f = lambda post: post.pdf(x)", x=np.arange(5000.0) * s) for s in (1, 1 + 1e-12)
    ]
    assert len(set(prints)) == len(prints)
    assert made("\n# A comment.\n" + sources[0]) == prints[0]


@pytest.mark.parametrize("summary", [None, summary], ids=["fits", "summaries"])
def test_a_damaged_or_lost_file_is_made_again(tmp_path, summary):
    def results():
        found = study(summary=summary, checkpoint=tmp_path)
        return found if summary else found.pdf(X)

    whole = results()
    for number, path in enumerate(sorted(tmp_path.iterdir())):
        path.unlink() if number % 2 else path.write_bytes(b"torn")
        np.testing.assert_equal(results(), whole)
    (tmp_path / "call.npz").unlink()
    with pytest.raises(ValueError, match="different seeds"):
        study(summary=summary, checkpoint=tmp_path, seed=1)


def test_every_bit_of_the_data_counts():
    def of(y, **options):
        return identity.sums(
            identity.Call([read(y, **options)], [PRIOR], Options(**options), None, msm.Posterior)
        )[identity.DATA]

    year = np.arange(2000.0, 2200)
    calls = [of(1.7e9 + Z), of(1.7e9 + 2 + Z), of(Z), of(Z, bounds=None), of(Z, transform=None)]
    calls += [of(Z, covariates=year), of(Z, covariates=year - 2000), of(Z, atoms=[0])]
    assert len(set(calls)) == len(calls)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"ys": YS[:2]}, "different data sets"),
        ({"seed": 1}, "different seeds"),
        ({"thinning": 2}, "different options"),
        ({"summary": None}, "different options"),
    ],
)
def test_a_folder_from_another_call_is_refused(tmp_path, changes, cause):
    study(summary=summary, checkpoint=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match=cause):
        study(**{"summary": summary, "checkpoint": tmp_path} | changes)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_a_summary_may_be_random(tmp_path):
    first, second = (study(summary=lambda _: random.random(), checkpoint=tmp_path) for _ in "12")
    np.testing.assert_array_equal(first, second)


def test_other_places_are_refused(tmp_path):
    (tmp_path / "thesis.tex").touch()
    for place, cause in ((tmp_path, "holds other files"), (tmp_path / "thesis.tex", "is a file")):
        with pytest.raises(ValueError, match=cause):
            study(checkpoint=place)
    with pytest.raises(TypeError, match="path of a folder"):
        study(checkpoint=True)
