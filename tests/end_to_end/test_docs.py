"""The examples of the manual and of the docstrings run. A block marked `py` is not run.

Those of the README run in `.ci/run installs`.
"""

import doctest
import importlib
import re
import warnings
from pathlib import Path

import pytest

import msm_jax as msm

ROOT = Path(__file__).parents[2]
PAGES = {page.name: page for page in sorted(ROOT.glob("docs/*.md"))}
EXAMPLES = {
    name: re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
    for name, page in PAGES.items()
}


@pytest.mark.slow
@pytest.mark.long_run
@pytest.mark.filterwarnings("ignore:There are not enough devices")
@pytest.mark.parametrize("name", [name for name in PAGES if EXAMPLES[name]])
def test_examples_of_the_manual_run(name, tmp_path, monkeypatch, figures):
    monkeypatch.chdir(tmp_path)
    if name == "studies.md":  # Its runs are short on purpose.
        warnings.simplefilter("ignore", msm.ConvergenceWarning)
    namespace = {}
    for example in EXAMPLES[name]:
        exec(compile(example, name, "exec"), namespace)
    assert "msm" in namespace


MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("msm_jax/**/*.py"))
    if ">>>" in path.read_text("utf-8")
]
# Each of these compiles a sampler. They run beside the manual's examples, which share some.
LONG = {
    "_fit_joint",
    "joint",
    "posterior",
    "posteriors",
    "comparison",
    "estimators",
    "kernel",
    "guide",
}


def marked(name):
    marks = [pytest.mark.slow, pytest.mark.long_run] if name.split(".")[-1] in LONG else []
    return pytest.param(name, marks=marks)


@pytest.mark.parametrize("name", list(map(marked, MODULES)))
def test_examples_of_the_docstrings_run(name, tmp_path, monkeypatch, figures):
    """Those of a module share their names, in the file's order."""
    monkeypatch.chdir(tmp_path)
    module, runner = importlib.import_module(name), doctest.DocTestRunner()
    namespace = dict(vars(module))
    docstrings = [found for found in doctest.DocTestFinder().find(module) if found.examples]
    for docstring in sorted(docstrings, key=lambda found: found.lineno or 0):
        docstring.globs = namespace
        runner.run(docstring, clear_globs=False)
    assert runner.tries and not runner.failures
