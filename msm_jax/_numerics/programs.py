"""Functions that are compiled once for a machine, and loaded from disk in later interpreters.

JAX's own persistent cache is a setting of the user's, and saves no tracing. Without this one, every
interpreter would wait 5 to 20 s for its first fit. It is keyed on our source and on the arguments.
"""

import hashlib
import os
import pickle
import platform
import sys
from collections.abc import Callable
from functools import cache, lru_cache, partial, update_wrapper
from importlib import metadata
from pathlib import Path
from threading import Lock
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.extend import backend

from msm_jax import _workarounds
from msm_jax._numerics import devices, program_store
from msm_jax._numerics.threads import refuse_fork

# Chains already have a core each; threads inside small operations only add overhead.
TUNED = _workarounds.OWN_LOOPS | {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
}

SHORT_SUMS = TUNED | {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter"
}
"""Sums taken in one pass compile a fifth sooner. Over many rows they would lose precision."""

UNOPTIMISED = (
    _workarounds.OWN_LOOPS | _workarounds.OLD_EMITTERS | {"xla_backend_optimization_level": 0}
)
"""For a program that runs so briefly that only the time to compile it counts."""

_LIBRARIES = "jax", "jaxlib", "numpy", "numpyro", "optax", "scipy"
_CPU_FIELDS = "model name", "flags", "CPU implementer", "CPU part", "Features"
_IDLE_SETTINGS = "cache", "log", "traceback", "disable_jit"
"""A JAX setting with one of these words in its name changes no program."""


def _source_digest() -> str:
    paths = sorted(Path(__file__).parents[1].rglob("*.py*"))
    own = (path for path in paths if path.parent.name != "__pycache__")
    return hashlib.sha256(b"\0".join(map(Path.read_bytes, own))).hexdigest()


# Read on import, since an upgrade may replace the files under a running interpreter.
_SOURCE = _source_digest()


class _Call(NamedTuple):
    """All that tells one call's program from another's within an interpreter."""

    tree: Any
    arrays: tuple[tuple[tuple[int, ...], np.dtype], ...]
    static: tuple[tuple[str, Any], ...]
    device: Any
    settings: str


class _Executable(NamedTuple):
    compiled: Any
    """From flat arguments to a flat list."""
    tree: Any
    """The structure of the result."""


class Program:
    """`jax.jit(function)`, for calls outside any trace. Keyword arguments are static.

    It holds its last `kept` executables, until `jax.clear_caches`. On a CPU each takes thousands of
    memory mappings, of which Linux gives a process 65,530.
    """

    def __init__(self, function: Callable, options: dict[str, Any] = TUNED, kept: int = 24) -> None:
        self._function, self._options, self._lock = function, options, Lock()
        self._name = f"{function.__module__}.{function.__qualname__}"
        self._executable = lru_cache(kept)(self._obtain)
        update_wrapper(self, function)
        backend.register_backend_cache(self._executable, self._name)

    def __call__(self, *args: Any, **static: Any) -> Any:
        executable, leaves = self._find(args, static)
        with jax.disable_jit(False):
            return jax.tree.unflatten(executable.tree, executable.compiled(*leaves))

    def outline(self, *args: Any, **static: Any) -> tuple[Any, int]:
        """Return the shapes of a call's result and the bytes that it needs, without making it.

        Such shapes may stand for arguments.
        """
        (compiled, tree), _ = self._find(args, static)
        found = compiled.memory_analysis()
        size = found.argument_size_in_bytes + found.output_size_in_bytes + found.temp_size_in_bytes
        return jax.tree.unflatten(tree, compiled.out_info), size

    def _find(self, args: tuple, static: dict[str, Any]) -> tuple[_Executable, list[Any]]:
        refuse_fork()
        leaves, tree = jax.tree.flatten(args)
        shaped = jax.Array, jax.ShapeDtypeStruct
        leaves = [x if isinstance(x, shaped) else np.asarray(x) for x in leaves]
        arrays = tuple((x.shape, jax.dtypes.canonicalize_dtype(x.dtype)) for x in leaves)
        call = _Call(tree, arrays, tuple(sorted(static.items())), _device_of(leaves), _settings())
        # Two threads that need one program must not each compile it.
        with self._lock:
            return self._executable(call), leaves

    def _obtain(self, call: _Call) -> _Executable:
        hardware = call.device.device_kind, call.device.client.platform_version, _processor()
        key = self._name, self._options, call, hardware, _software(), os.environ.get("XLA_FLAGS")
        name = hashlib.sha256(repr((_SOURCE, key)).encode()).hexdigest()
        with jax.disable_jit(False):
            if content := program_store.read(name):
                return _load(content, call.device)
            executable = self._compile(call)
        # What JAX took from its own cache would be serialised without its machine code.
        if program_store.is_on() and not jax.config.values["jax_compilation_cache_dir"]:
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
        sharding = jax.device_put(np.int32(0), call.device).sharding
        shapes = (jax.ShapeDtypeStruct(*array, sharding=sharding) for array in call.arrays)
        options = self._options if call.device.platform == "cpu" else {}
        lowered = jax.jit(flat, out_shardings=sharding, compiler_options=options).lower(*shapes)
        return _Executable(lowered.compile(), trees[0])


unoptimised_program = partial(Program, options=UNOPTIMISED)


def unoptimised_jit(function: Callable) -> Callable:
    """Return `jax.jit(function)`, for a user's model that runs briefly and outside any trace."""
    on_cpu = devices.default_device().platform == "cpu"
    return jax.jit(function, compiler_options=UNOPTIMISED if on_cpu else {})


def _device_of(leaves: list[Any]) -> Any:
    """Return the device on which `jax.jit` would run."""
    placed = (x.device for x in leaves if isinstance(x, jax.Array) and x.committed)
    return next(placed, None) or devices.default_device()


def _load(content: bytes, device: Any) -> _Executable:
    _workarounds.initialise_lapack()
    (code, takes, gives), tree = pickle.loads(content)
    load = serialize_executable.deserialize_and_load
    return _Executable(load(code, takes, gives, device.client, [device]), tree)


@cache
def _matters(setting: str) -> bool:
    return setting != "jax_default_device" and not any(x in setting for x in _IDLE_SETTINGS)


def _settings() -> str:
    return repr(sorted(item for item in jax.config.values.items() if _matters(item[0])))


@cache
def _software() -> tuple[str, ...]:
    return sys.version, *map(metadata.version, _LIBRARIES)


@cache
def _processor() -> tuple[str, ...]:
    """Return the instruction set or, where that cannot be read, the name of the host."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    found = {line for line in lines if line.partition(":")[0].strip() in _CPU_FIELDS}
    return platform.machine(), *(sorted(found) or [platform.node(), platform.processor()])
