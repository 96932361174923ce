import datetime
import json
import os
import pickle
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from astropy import units
from hypothesis import given
from hypothesis import strategies as st

import msm_jax as msm
from msm_jax._data.reading import labels
from msm_jax._model import families, priors

VERSION_1 = Path(__file__).parents[2] / "saved" / "version_1.npz"
HUGE_ARRAY = str({"descr": "<f4", "fortran_order": False, "shape": (10**17,)})


def rewritten(target, **changes):
    with np.load(VERSION_1) as archive:
        np.savez(target, **dict(archive) | changes)
    return target


def test_version_1_opens_for_good():
    """The file and these figures were written by the first release. Never regenerate them."""
    post = msm.load(VERSION_1)
    assert post.groups == (7, "a $b", (datetime.date(2020, 1, 2), 1.5))
    assert (post.bounds, post.resolution, post.prior.depth) == ((0.0, np.inf), 0.5, 2)
    assert isinstance(post.prior.alpha, dist.Gamma) and post.hyperparameters["alpha"].shape == (
        2,
        10,
    )
    np.testing.assert_allclose(post.pdf([1.0, 4.0], group=7), [0.4079409, 0.0381767], rtol=1e-4)
    assert post.lpml() == pytest.approx(-10.44667, rel=1e-4)


def test_version_2_opens_for_good():
    """The file and these figures were written when the version was made. Never regenerate them."""
    survey, towns = msm.load(VERSION_1.with_name("version_2.npz"))
    assert all(text in repr(survey) for text in ("150 weighted rows", "uneven", "16 adaptive bins"))
    np.testing.assert_allclose(survey.pdf([30, 50]), [0.01547405, 0.03072821], rtol=1e-4)
    densities = towns.pdf([1, 4], covariates={"age": [30, 70], "town": "Ely"})
    np.testing.assert_allclose(densities, [0.31521704, 0.00495965], rtol=1e-3)
    np.testing.assert_allclose([survey.lpml(), towns.lpml()], [-544.6448, 10.3983], rtol=1e-4)


def test_version_3_opens_for_good():
    """The file and these figures were written when the version was made. Never regenerate them."""
    post = msm.load(VERSION_1.with_name("version_3.npz"))
    row = {"far": 500 * units.m, "band": pd.Interval(0, 0.5)}
    densities = post.pdf([200, 400] * units.cm, covariates=row)
    np.testing.assert_allclose(densities, [0.34332435, 0.06560899], rtol=1e-3)
    assert (post._fit.data.name, post.lpml()) == ("depth", pytest.approx(-56.65737, rel=1e-4))


@pytest.mark.parametrize("name", ["fit.npz", "no suffix"])
def test_everything_survives(galaxy_fit, tmp_path, name):
    for post in (galaxy_fit, msm.load(VERSION_1)):
        post.save(tmp_path / name)
        back, group = msm.load(str(tmp_path / name)), post.groups and post.groups[1]
        assert (back.groups, back.bounds, repr(back.prior)) == (
            post.groups,
            post.bounds,
            repr(post.prior),
        )
        np.testing.assert_array_equal(
            back.pdf_draws([2.0, 20.0], group=group), post.pdf_draws([2.0, 20.0], group=group)
        )
        np.testing.assert_equal(back.hyperparameters, post.hyperparameters)
        np.testing.assert_array_equal(back.diagnostics().r_hat, post.diagnostics().r_hat)
        assert (back.lpml(), repr(back)) == (post.lpml(), repr(post))
    assert [path.name for path in tmp_path.iterdir()] == [name]


SCALARS = st.one_of(
    st.booleans(),
    st.integers(),
    st.floats(allow_nan=False),
    st.text(),
    st.binary(),
    st.dates(),
    st.datetimes(),
)


@given(st.one_of(SCALARS, st.tuples(SCALARS, SCALARS)))
def test_labels_keep_their_types(label):
    back = labels.decode(json.loads(json.dumps(labels.encode(label))))
    assert back == label and type(back) is type(label)


@pytest.mark.parametrize(
    "law",
    [
        dist.Beta(2.0, 3.0),
        dist.Chi2(3.0),
        dist.Exponential(2.0),
        dist.Gamma(2.0, 3.0),
        dist.HalfCauchy(2.0),
        dist.HalfNormal(2.0),
        dist.InverseGamma(2.0, 3.0),
        dist.LogNormal(1.0, 2.0),
        dist.LogUniform(0.1, 3.0),
        dist.Pareto(0.2, 3.0),
        dist.Uniform(0.1, 3.0),
        dist.Weibull(2.0, 3.0),
        dist.TruncatedNormal(1.0, 2.0, low=0.0),
        dist.TruncatedCauchy(1.0, 2.0, low=0.0, high=5.0),
    ],
    ids=lambda law: type(law).__name__,
)
def test_every_hyperprior_survives(law):
    (prior,) = priors.several(priors.single(msm.Prior(lam=law)))
    assert priors.several(prior.replace(k=[2.0, 3.0]))[1].lam.log_prob(0.4) == law.log_prob(0.4)
    back = families.decode(json.loads(json.dumps(families.encode(prior.lam))))
    assert type(back) is type(law) and back.log_prob(0.4) == pytest.approx(float(law.log_prob(0.4)))


def test_a_newer_version_is_refused(tmp_path):
    header = json.dumps({"format": "msm_jax posterior", "version": 5}).encode()
    with pytest.raises(ValueError, match=r"format version 5.*Upgrade"):
        msm.load(rewritten(tmp_path / "new.npz", header=np.frombuffer(header, np.uint8)))


class Witness:
    """Makes a file if it is ever unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_damaged_and_foreign_files_are_refused_unread(tmp_path):
    whole, witness = VERSION_1.read_bytes(), Witness(tmp_path / "unpickled")
    flipped = whole[:2000] + bytes([whole[2000] ^ 1]) + whole[2001:]
    contents = [
        b"",
        b"x,y\n1,2\n",
        whole[: len(whole) // 2],
        whole[:-10],
        flipped,
        pickle.dumps(witness),
    ]
    for number, content in enumerate(contents):
        (tmp_path / f"{number}.npz").write_bytes(content)
    np.savez(tmp_path / "foreign.npz", x=np.arange(3))
    rewritten(tmp_path / "object.npz", locations=np.array([witness], object))
    rewritten(tmp_path / "misfit.npz", variances=np.ones(3))
    for name, header in {"torn": "{'shape': (3,", "huge": HUGE_ARRAY}.items():
        with (
            zipfile.ZipFile(VERSION_1) as old,
            zipfile.ZipFile(tmp_path / f"{name}.npz", "w") as new,
        ):
            start = b"\x93NUMPY\x01\x00" + len(header).to_bytes(2, "little") + header.encode()
            for member in old.namelist():
                new.writestr(member, start if member == "locations.npy" else old.read(member))
    for path in tmp_path.glob("*.npz"):
        with pytest.raises(ValueError, match=r"damaged, or was not written by Posterior\.save"):
            msm.load(path)
    assert not witness.path.exists()


def test_a_bad_destination_is_named(tmp_path, galaxy_fit):
    with pytest.raises(IsADirectoryError, match="Add a file name"):
        galaxy_fit.save(tmp_path)
    with pytest.raises(FileNotFoundError, match="does not exist"):
        galaxy_fit.save(tmp_path / "absent" / "fit.npz")


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    post, target = msm.load(VERSION_1), tmp_path / "fit.npz"
    target.write_bytes(b"the old fit")

    def fill_the_disk(file, **_):
        file.write(b"half of it")
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        post.save(target)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"the old fit"]


def test_a_pipe_is_written_to(galaxy_fit, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor(1) as pool:
        received = pool.submit(pipe.read_bytes)
        galaxy_fit.save(pipe)
    (tmp_path / "copy").write_bytes(received.result())
    assert pipe.is_fifo() and msm.load(tmp_path / "copy").pdf(20.0) == galaxy_fit.pdf(20.0)


@pytest.mark.skipif(os.geteuid() == 0, reason="Root may write to any file")
def test_a_protected_file_stays(galaxy_fit, tmp_path):
    (path := tmp_path / "kept").write_text("mine")
    path.chmod(0o444)
    with pytest.raises(PermissionError):
        galaxy_fit.save(path)
    assert path.read_text() == "mine"
