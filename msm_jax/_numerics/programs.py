"""Functions that are compiled once for a machine, and loaded from disk in later interpreters.

JAX's own persistent cache is keyed on a lowered program, so it saves no tracing, and turning it on
would change the user's settings. Ours is keyed on our source and on the shapes of the arguments.
"""

import contextlib
import hashlib
import os
import pickle
import platform
import sys
from collections.abc import Callable, Iterator
from functools import cache, partial, update_wrapper
from importlib import metadata
from pathlib import Path
from threading import Lock, RLock, get_ident
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jax.extend import backend

from msm_jax._numerics import program_store, xla
from msm_jax._numerics.threads import refuse_fork

_LISTENING = RLock()
_SHAPED = jax.Array, jax.ShapeDtypeStruct
_LIBRARIES = "jax", "jaxlib", "numpy", "numpyro", "scipy"
_CPU_FIELDS = "model name", "flags", "CPU implementer", "CPU part", "Features"
_IDLE_SETTINGS = "cache", "log", "traceback"
"""A JAX setting with one of these words in its name changes no program."""


def _source_digest() -> str | None:
    """It is None for a package that ships no source, whose programs are then never kept."""
    paths = sorted(Path(__file__).parents[1].rglob("*.py"))
    try:
        return (
            hashlib.sha256(b"\0".join(map(Path.read_bytes, paths))).hexdigest() if paths else None
        )
    except OSError:
        return None


# Read on import, since an upgrade may replace the files under a running interpreter.
_SOURCE = _source_digest()


class _Call(NamedTuple):
    """This is all that tells one call's program from another's within an interpreter."""

    tree: Any
    arrays: tuple[tuple[tuple[int, ...], np.dtype], ...]
    static: tuple[tuple[str, Any], ...]
    device: Any
    float64: bool


class _Executable(NamedTuple):
    compiled: Any
    """It maps flat arguments to a flat list."""
    tree: Any
    """The structure of the result."""


class Program:
    """A program acts as `jax.jit(function)` outside any trace. Keyword arguments are static."""

    def __init__(self, function: Callable, options: dict[str, Any] = xla.TUNED) -> None:
        self._function, self._options = function, options
        self._executables: dict[_Call, _Executable] = {}
        self._lock = Lock()
        self._name = f"{function.__module__}.{function.__qualname__}"
        update_wrapper(self, function)
        backend.register_backend_cache(self, self._name)

    def __call__(self, *args: Any, **static: Any) -> Any:
        executable, leaves = self._find(args, static)
        return jax.tree.unflatten(executable.tree, executable.compiled(*leaves))

    def outline(self, *args: Any, **static: Any) -> tuple[Any, int]:
        """This gives the shapes of a call's result and the bytes that it needs, without making it.

        Such shapes may stand for arguments.
        """
        (compiled, tree), _ = self._find(args, static)
        found = compiled.memory_analysis()
        size = found.argument_size_in_bytes + found.output_size_in_bytes + found.temp_size_in_bytes
        return jax.tree.unflatten(tree, compiled.out_info), size

    def _find(self, args: tuple, static: dict[str, Any]) -> tuple[_Executable, list[Any]]:
        refuse_fork()
        leaves, tree = jax.tree.flatten(args)
        leaves = [x if isinstance(x, _SHAPED) else np.asarray(x) for x in leaves]
        arrays = tuple((x.shape, jax.dtypes.canonicalize_dtype(x.dtype)) for x in leaves)
        float64 = jax.dtypes.canonicalize_dtype(float) == np.float64
        call = _Call(tree, arrays, tuple(sorted(static.items())), _device_of(leaves), float64)
        if (executable := self._executables.get(call)) is None:
            # Two threads that need one program must not each compile it.
            with self._lock:
                executable = self._executables.get(call) or self._obtain(call)
                self._executables[call] = executable
        return executable, leaves

    def cache_clear(self) -> None:
        """`jax.clear_caches` calls this."""
        self._executables.clear()

    def _obtain(self, call: _Call) -> _Executable:
        if (name := stored_name((self._name, self._options, call), call.device)) is None:
            return self._compile(call)
        # JAX names no one kind of error for a program that it cannot load or serialise.
        with contextlib.suppress(Exception):
            if content := program_store.read(name):
                return _load(content, call.device)
        with _jax_events() as events:
            executable = self._compile(call)
        # What JAX took from its own cache would be serialised without its machine code.
        if not any("cache_hit" in event for event in events):
            with contextlib.suppress(Exception):
                serialised = serialize_executable.serialize(executable.compiled)
                program_store.write(name, pickle.dumps((serialised, executable.tree)))
        return executable

    def _compile(self, call: _Call) -> _Executable:
        trees = []

        def flat(*leaves: Any) -> list[Any]:
            result = self._function(*jax.tree.unflatten(call.tree, leaves), **dict(call.static))
            trees.append(jax.tree.structure(result))
            return jax.tree.leaves(result)

        flat.__name__ = self._function.__name__
        # The constructor of this sharding differs between releases of JAX.
        sharding = jax.device_put(np.int32(0), call.device).sharding
        shapes = (jax.ShapeDtypeStruct(*array, sharding=sharding) for array in call.arrays)
        options = xla.supported(self._options, call.device)
        lowered = jax.jit(flat, out_shardings=sharding, compiler_options=options).lower(*shapes)
        return _Executable(lowered.compile(), trees[0])


unoptimised_program = partial(Program, options=xla.UNOPTIMISED)
"""A program that runs so briefly that only the time to compile it counts."""


def stored_name(description: Any, device: Any) -> str | None:
    """This names a program in the store. It is None if programs are not to be kept."""
    if _SOURCE is None or not program_store.is_on():
        return None
    return hashlib.sha256(repr((description, _environment(device))).encode()).hexdigest()


@contextlib.contextmanager
def _jax_events() -> Iterator[list[str]]:
    """This lists what JAX reports from this thread.

    One thread listens at a time, since JAX skips a listener if another leaves during a report.
    """
    events, thread = [], get_ident()

    def listen(event: str, **_: Any) -> None:
        if get_ident() == thread:
            events.append(event)

    with _LISTENING:
        jax.monitoring.register_event_listener(listen)
        try:
            yield events
        finally:
            jax.monitoring.unregister_event_listener(listen)


def _device_of(leaves: list[Any]) -> Any:
    """This is the device on which `jax.jit` would run."""
    placed = (x.device for x in leaves if isinstance(x, jax.Array) and x.committed)
    return next(placed, None) or xla.default_device()


def _load(content: bytes, device: Any) -> _Executable:
    if b"lapack_" in content:
        # Lowering a call is what initialises LAPACK. Without that, a loaded call would crash.
        jax.jit(jnp.linalg.cholesky).lower(np.eye(1, dtype=np.float32))
    (code, takes, gives), tree = pickle.loads(content)
    compiled = serialize_executable.deserialize_and_load(
        code, takes, gives, device.client, [device]
    )
    return _Executable(compiled, tree)


def _environment(device: Any) -> tuple[Any, ...]:
    """This is all that a program depends on, besides its function and its arguments."""
    versions = [getattr(sys.modules.get(name), "__version__", None) for name in _LIBRARIES]
    # Optax is imported only when SVI is traced.
    versions.append(metadata.version("optax"))
    settings = sorted(
        (name, str(value))
        for name, value in jax.config.values.items()
        if not any(word in name for word in _IDLE_SETTINGS)
    )
    hardware = _processor(), device.device_kind, device.client.platform_version
    return _SOURCE, sys.version, versions, hardware, os.environ.get("XLA_FLAGS"), settings


@cache
def _processor() -> tuple[str, ...]:
    """This names the instruction set or, where that cannot be read, the host."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    found = {line for line in lines if line.partition(":")[0].strip() in _CPU_FIELDS}
    return platform.machine(), *(sorted(found) or [platform.node(), platform.processor()])
