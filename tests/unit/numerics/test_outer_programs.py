"""Programs that someone else's `jit` compiles: when they are loaded, and what stays as it was."""

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

from msm_jax._numerics import outer_programs

X = np.arange(3, dtype=np.int32)


def use_jax_cache(folder):
    jax.config.update("jax_compilation_cache_dir", folder)
    compilation_cache.reset_cache()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """As for a user who has set no cache of JAX's."""
    monkeypatch.setenv("MSM_JAX_CACHE", str(tmp_path / "cache"))
    theirs = jax.config.jax_compilation_cache_dir
    use_jax_cache(None)
    outer_programs._files.cache_clear()
    yield tmp_path / "cache"
    use_jax_cache(theirs)


def compiles(factor=2, *, new_interpreter=False):
    if new_interpreter:
        outer_programs._files.cache_clear()
    events, settings = [], dict(jax.config.values)

    def listen(event, **_):
        events.append(event)

    jax.monitoring.register_event_listener(listen)
    result = jax.jit(jax.vmap(lambda x: factor * outer_programs.cached(x, "test")))(X)
    jax.monitoring.unregister_event_listener(listen)
    np.testing.assert_array_equal(result, factor * X)
    assert jax.config.values == settings
    return not any("cache_hit" in event for event in events)


def test_a_program_is_compiled_once_and_never_stands_for_another():
    assert compiles() and compiles(3)
    assert not compiles() and not compiles(3, new_interpreter=True)


def test_only_the_latest_are_kept():
    assert all(compiles(factor) for factor in range(2, 3 + outer_programs._MOST_FILES))
    assert not compiles(3) and compiles(2)


def test_without_a_store_it_lasts_as_long_as_the_interpreter(monkeypatch):
    monkeypatch.setenv("MSM_JAX_CACHE", "0")
    assert compiles() and not compiles() and compiles(new_interpreter=True)


def test_a_damaged_file_costs_one_compilation(folder):
    assert compiles()
    (path,) = folder.rglob("*.program")
    path.write_bytes(path.read_bytes()[:-9])
    assert compiles(new_interpreter=True) and not compiles(new_interpreter=True)


def test_a_users_own_cache_is_left_alone(folder, tmp_path):
    use_jax_cache(str(tmp_path / "theirs"))
    assert compiles() and not folder.exists()


def test_a_program_that_is_only_lowered_leaves_the_cache_on_for_one_compilation():
    jax.jit(lambda x: outer_programs.cached(x, "test")).lower(X)
    jax.jit(lambda x: x + 1)(X)
    assert jax.config.jax_compilation_cache_dir is None
