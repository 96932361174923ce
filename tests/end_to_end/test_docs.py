"""The manual's examples run, and its links lead somewhere. A block marked `py` is not run."""

import re
import warnings
from pathlib import Path

import pytest

import msm_jax as msm

ROOT = Path(__file__).parents[2]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
EXAMPLES = {
    name: re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
    for name, page in PAGES.items()
}


@pytest.mark.slow
@pytest.mark.long_run
@pytest.mark.filterwarnings("ignore:There are not enough devices")
@pytest.mark.parametrize("name", [name for name in PAGES if EXAMPLES[name]])
def test_examples_run(name, tmp_path, monkeypatch, figures):
    monkeypatch.chdir(tmp_path)
    if name == "studies.md":  # Its runs are short on purpose.
        warnings.simplefilter("ignore", msm.ConvergenceWarning)
    namespace = {}
    for example in EXAMPLES[name]:
        exec(compile(example, name, "exec"), namespace)
    assert "msm" in namespace


@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", PAGES[name].read_text("utf-8"))
    assert [target for target in targets if not (PAGES[name].parent / target).exists()] == []
