import subprocess
import sys
from pathlib import Path

import msm_jax as msm
from tests.public_names import MODULES

IMPORT = """
import os, jax
from jax._src import xla_bridge
before = dict(jax.config.values), dict(os.environ)
import msm_jax
assert (dict(jax.config.values), dict(os.environ)) == before
assert not xla_bridge.backends_are_initialized(), "jax.distributed.initialize could not follow"
"""


def test_importing_changes_no_setting(request):
    subprocess.run([sys.executable, "-c", IMPORT], check=True, cwd=request.config.rootpath)


def test_no_private_part_of_jax_is_used():
    assert not [
        path for path in Path(msm.__file__).parent.rglob("*.py") if "jax._src" in path.read_text()
    ]


def test_the_top_of_the_package_holds_only_its_entry_points():
    assert len([path for path in Path(msm.__file__).parent.iterdir() if path.is_file()]) <= 10


def test_every_public_name_is_in_the_reference(request):
    reference = (request.config.rootpath / "docs" / "api.md").read_text()
    assert {name for name in vars(msm) if not name.startswith("_")} == {*msm.__all__, "estimators"}
    names = [name for module in MODULES for name in module.__all__]
    for kind in (msm.Posterior, msm.Posteriors, msm.Comparison):
        names += [name for name in vars(kind) if not name.startswith("_")]
    assert [name for name in names if name not in reference] == []
