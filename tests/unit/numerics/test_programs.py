"""Compiled programs on disk: when they are loaded, when they are not, and what may go wrong."""

import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

from msm_jax._numerics import program_store, programs
from msm_jax._numerics.programs import Program

X = np.arange(4, dtype=np.float32)
posix_only = pytest.mark.skipif(os.name != "posix", reason="It needs owners and modes.")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MSM_JAX_CACHE", str(tmp_path / "cache"))
    theirs = jax.config.values["jax_compilation_cache_dir"]
    use_jaxs_cache(None)
    yield tmp_path / "cache"
    use_jaxs_cache(theirs)


def use_jaxs_cache(folder):
    jax.config.update("jax_compilation_cache_dir", folder)
    compilation_cache.reset_cache()


def files_in(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


def compiles(x=X, power=2):
    """Whether a new interpreter's call would compile. Either way its result must be right."""
    traced = []

    def raised(x, power):
        traced.append(x)
        return {"result": x**power}

    np.testing.assert_array_equal(Program(raised)(x, power=power)["result"], x**power)
    return bool(traced)


def run_python(script, folder, **settings):
    usual = {key: x for key, x in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
    settings = usual | {"MSM_JAX_CACHE": str(folder)} | settings
    return subprocess.check_output([sys.executable, "-c", script], env=settings, text=True).split()


def test_a_program_is_compiled_once_for_each_kind_of_call():
    calls = {}, {"x": X[:3]}, {"x": X.astype(np.int32)}, {"power": 3}
    assert all(compiles(**call) for call in calls)
    assert not any(compiles(**call) for call in calls)


@pytest.mark.parametrize("options", [programs.TUNED, programs.SHORT_SUMS, programs.UNOPTIMISED])
def test_our_options_avoid_the_wrong_sums_of_jax_0_10_2(options):
    rows = np.random.default_rng(0).normal(size=(40_000, 3)).astype("float32")

    def lengths(rows, matrix):
        return jax.vmap(lambda row: ((matrix @ row) ** 2).sum())(rows)

    expected = ((rows @ rows[:3].T) ** 2).sum(1)
    np.testing.assert_allclose(Program(lengths, options)(rows, rows[:3]), expected, atol=1e-3)


def test_zero_turns_it_off(monkeypatch, tmp_path):
    monkeypatch.setenv("MSM_JAX_CACHE", "0")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    assert compiles() and compiles() and not list(tmp_path.iterdir())


def test_the_default_is_the_users_cache_folder(monkeypatch, tmp_path):
    monkeypatch.delenv("MSM_JAX_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert compiles() and len(files_in(tmp_path / "msm_jax")) == 1


CHANGES = {
    "CPU": lambda patch: patch.setattr(programs, "_processor", lambda: ("another",)),
    "JAX": lambda patch: patch.setattr(programs, "_software", lambda: ("99",)),
    "flags": lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
    "source": lambda patch: patch.setattr(programs, "_SOURCE", "another"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_nothing_is_loaded_after_a_change(monkeypatch, change):
    assert compiles()
    with monkeypatch.context() as patch:
        CHANGES[change](patch)
        assert compiles()
    assert not compiles()


def test_nothing_is_loaded_under_other_settings_of_jax():
    assert compiles()
    for setting in (jax.enable_x64(True), jax.default_matmul_precision("highest")):
        with setting:
            assert compiles()


def test_every_file_of_the_source_counts(monkeypatch, tmp_path):
    (tmp_path / "deep").mkdir()
    monkeypatch.setattr(programs, "__file__", str(tmp_path / "deep" / "programs.py"))
    digests = set()
    for text in ("x = 1", "x = 2"):
        (tmp_path / "deep" / "other.py").write_text(text)
        digests.add(programs._source_digest())
    assert len(digests) == 2


@pytest.mark.parametrize(
    "damage", [lambda x: b"", lambda x: x[:-9], lambda x: x[:900] + bytes([x[900] ^ 1]) + x[901:]]
)
def test_a_damaged_file_costs_one_compilation(folder, damage):
    compiles()
    (path,) = files_in(folder)
    path.write_bytes(damage(path.read_bytes()))
    assert compiles() and not compiles()


def test_a_program_in_memory_follows_the_settings_and_makes_room():
    traced = []
    program = Program(lambda x: traced.append(x) or x, kept=2)
    for precision in ("highest", "default", "highest", "bfloat16"):
        with jax.default_matmul_precision(precision):
            program(X)
    assert len(traced) == 3 and program._executable.cache_info().currsize == 2


def test_it_is_off_where_owners_cannot_be_checked(monkeypatch, folder):
    monkeypatch.delattr(os, "getuid", raising=False)
    assert compiles() and compiles() and not folder.exists()


@pytest.mark.parametrize(
    ("call", "code"), [("fdopen", errno.ENOSPC), ("replace", errno.ENOSPC), ("mkdir", errno.EROFS)]
)
def test_a_full_or_read_only_disk_costs_a_compilation_and_says_so(monkeypatch, folder, call, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    with monkeypatch.context() as patch, pytest.warns(match=os.strerror(code)):
        patch.setattr(os, call, refuse)
        assert compiles() and compiles()
    assert not files_in(folder)


def test_a_file_in_the_folders_place_is_left_alone(folder):
    folder.write_text("mine")
    with pytest.warns(match="MSM_JAX_CACHE"):
        assert compiles() and compiles() and folder.read_text() == "mine"


@posix_only
def test_the_folder_is_private(folder):
    compiles()
    (path,) = files_in(folder)
    assert path.stat().st_mode & 0o77 == path.parent.stat().st_mode & 0o77 == 0


@posix_only
def test_what_another_user_could_have_written_is_not_loaded(monkeypatch, folder):
    compiles()
    (path,) = files_in(folder)
    path.chmod(0o666)
    assert compiles() and not compiles()
    path.parent.chmod(0o777)
    with pytest.warns(match="another user"):
        assert compiles() and compiles()
    path.parent.chmod(0o700)
    stranger = os.getuid() + 1
    path.parent.rename(folder / f"programs-{stranger}")
    monkeypatch.setattr(os, "getuid", lambda: stranger)
    with pytest.warns(match="another user"):
        assert compiles()


def test_the_files_used_longest_ago_make_room(monkeypatch, folder):
    monkeypatch.setattr(program_store, "MAX_BYTES", 2500)
    for name in "ab":
        program_store.write(name, bytes(1000))
    for age, path in enumerate(files_in(folder)):
        os.utime(path, (age, age))
    program_store.read("a")
    program_store.write("c", bytes(1000))
    assert [path.stem for path in files_in(folder)] == ["a", "c"]


def test_clearing_jaxs_caches_frees_the_programs():
    program = Program(jnp.cumsum)
    program(X)
    jax.clear_caches()
    assert not program._executable.cache_info().currsize


SHARING = """
import os, runpy
store = runpy.run_path(os.environ["STORE"])
found = set()
for turn in range(300):
    store["write"]("shared", bytes([os.getpid() % 256]) * 100_000)
    content = store["read"]("shared")
    found.add(content and (len(content), len(set(content))))
print(found == {(100_000, 1)})
"""


def test_processes_that_share_the_folder_see_only_whole_files(folder):
    with ThreadPoolExecutor(3) as pool:
        runs = pool.map(lambda _: run_python(SHARING, folder, STORE=program_store.__file__), "abc")
        assert list(runs) == [["True"]] * 3
    assert len(files_in(folder)) == 1


FACTORING = """
import jax, numpy as np
from msm_jax._numerics.programs import Program
before, traced = dict(jax.config.values), []
def factor(x):
    traced.append(x)
    return jax.numpy.linalg.cholesky(x + 3).sum()
print(Program(factor)(np.ones((1, 1), "f")), len(traced), dict(jax.config.values) == before)
"""


@pytest.mark.slow
@pytest.mark.newest
def test_it_works_beside_jaxs_own_cache_and_with_lapack(folder, tmp_path):
    """Run 2 finds the program in JAX's cache, run 3 puts it in ours, and run 4 loads that."""
    own = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    runs = [run_python(FACTORING, folder, **settings) for settings in (own, own, {}, own)]
    assert [(run[0], run[2]) for run in runs] == [("2.0", "True")] * 4
    assert runs[3][1] == "0" and files_in(tmp_path / "jax")


FITTING = """
import zlib, jax, msm_jax as msm
compiled = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: compiled.append(name))
post = msm.fit(msm.datasets.galaxy(), progress_bar=False)
post.plot()
print(zlib.crc32(post.pdf_draws([10.0, 20.0]).tobytes()))
print(sum("backend_compile" in x for x in compiled))
"""


@pytest.mark.slow
def test_a_later_interpreter_compiles_nothing_and_gets_the_same_draws(folder):
    places = "0", folder, folder
    off, first, later = (
        run_python(FITTING, place, PYTHONHASHSEED=str(seed), JAX_ENABLE_COMPILATION_CACHE="0")
        for seed, place in enumerate(places)
    )
    assert off[0] == first[0] == later[0] and int(first[1]) > 0 == int(later[1])
