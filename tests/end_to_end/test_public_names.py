"""A program written against a release keeps working."""

import dataclasses
import importlib
import inspect
import json
import re
from pathlib import Path

import pytest

import msm_jax as msm
from msm_jax._data.options import Options
from tests import public_names

PINNED = json.loads((Path(__file__).parents[1] / "public_names.json").read_text())
COMMA_OUTSIDE_BRACKETS = re.compile(r", (?![^(]*\))")


def breaks(old, new):
    """Old arguments must stay, the positional ones in place, and new ones must be optional."""
    if old is None or new is None:
        return old != new
    old, new = (COMMA_OUTSIDE_BRACKETS.split(text) if text else [] for text in (old, new))
    positional = [text for text in old if ": keyword" not in text and "**" not in text]
    required = [text for text in new if text not in old and "=" not in text and "*" not in text]
    return new[: len(positional)] != positional or bool(set(old) - set(new)) or bool(required)


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        ("x, prob=0.9, group: keyword=None, of: keyword='pdf'", False),
        ("x, level=0.9, group: keyword=None", True),
        ("x, prob=0.5, group: keyword=None", True),
        ("x, of='pdf', prob=0.9, group: keyword=None", True),
        ("x, prob=0.9, group: keyword=None, of: keyword", True),
        ("x, prob=0.9", True),
    ],
)
def test_what_counts_as_a_break(new, broken):
    assert breaks("x, prob=0.9, group: keyword=None", new) == broken


def test_a_tuple_is_one_default():
    pinned = "x, probs: keyword=(0.5, 0.8), ax: keyword=None"
    assert not breaks(pinned, pinned)
    assert breaks(pinned, pinned.replace("0.8", "0.9"))


def test_every_pinned_name_keeps_its_arguments():
    now = public_names.describe()
    assert [path for path in PINNED if path not in now or breaks(PINNED[path], now[path])] == []


def test_every_public_name_is_pinned():
    assert set(public_names.describe()) - set(PINNED) == set()


@pytest.mark.parametrize("name", ["base_measures", "datasets", "gibbs", "mixture", "sticks"])
def test_public_modules_keep_their_import_paths(name):
    assert importlib.import_module(f"msm_jax.{name}") is getattr(msm, name)


@pytest.mark.parametrize("entry_point", [msm.fit, msm.fit_many])
def test_both_entry_points_have_every_option_with_one_default(entry_point):
    parameters = inspect.signature(entry_point).parameters
    defaults = dataclasses.asdict(Options())
    if entry_point is msm.fit_many:
        del defaults["max_seconds"]
    assert {name: parameters[name].default for name in defaults} == defaults
