"""Compiled programs: which build a call gets, and what a command keeps between runs.

JAX's own cache finds a program by its lowered text, so it saves compiling but neither tracing nor
lowering. It serves for small programs and on a GPU. A large one is marked `@kept_program`, and on a
CPU is then found by its arguments' shapes, without being traced.
"""

import contextlib
import functools
import os
import platform
import re
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable

from ._batching import is_wide, on_host
from ._builds import QUICK, Options, is_early, run_build, set_level, with_options
from ._cache import is_entry, key_of, load, open_store, save, store

F = TypeVar("F", bound=Callable[..., Any])

_ARRAYS = (jax.Array, np.ndarray, np.generic)
_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"
_FAILURE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'")


class _Slot:
    """Stands for an array among other values."""


class _Program(NamedTuple):
    run: Callable[..., Any]  # from arrays to a list of arrays
    result: Any  # with a _Slot for each of those


_loaded: dict[str, _Program] = {}
_given: set[str] = set()  # the folder that JAX has from us, and not from the user


def _setting(name: str) -> Any:
    return jax.config.values[name]


@contextlib.contextmanager
def _set(name: str, value: object) -> Iterator[None]:
    before = _setting(name)
    jax.config.update(name, value)
    try:
        yield
    finally:
        jax.config.update(name, before)


def keep_programs() -> None:
    """Keep what this command compiles, unless the user has set up JAX's cache, or turned it off."""
    own = _setting("jax_compilation_cache_dir")
    if not _setting("jax_enable_compilation_cache") or (own is not None and own not in _given):
        return
    if (folder := open_store("programs")) is None or own is not None:
        return
    _given.add(str(folder))
    jax.config.update("jax_compilation_cache_dir", str(folder))
    # XLA's caches for a GPU would be folders that nothing trims.
    for name, value in ((_LEAST_SECONDS, 0.0), ("jax_persistent_cache_enable_xla_caches", "none")):
        if name.upper() not in os.environ:
            jax.config.update(name, value)
    show = warnings.showwarning

    def mend(message: Warning | str, *where: Any, **more: Any) -> None:
        # JAX would warn of a damaged entry in every run, and never replace it.
        if (failure := _FAILURE.match(str(message))) is None:
            return show(message, *where, **more)
        with contextlib.suppress(OSError):
            for path in folder.iterdir():
                if path.name.startswith(f"{failure[2]}-") and is_entry(path):
                    path.unlink()

    warnings.filterwarnings("always", _FAILURE.pattern)
    warnings.showwarning = mend


@functools.cache
def _processor() -> str:
    """What the machine code depends on. Different machines may share a home folder."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        if found := next((x for x in lines if x.startswith(("flags", "Features"))), None):
            return found
    return platform.machine() + platform.node()


def _circumstances() -> tuple[object, ...]:
    settings = [item for item in jax.config.values.items() if "cache" not in item[0]]
    versions = jax.__version__, jax.devices()[0].client.platform_version
    flags = os.environ.get("XLA_FLAGS"), jax.device_count(), is_wide()
    return repr(sorted(settings)), versions, flags, _processor()


def _split(tree: Any) -> tuple[list[Any], Any]:
    """The arrays of a tree, and the tree without them."""
    leaves, structure = jax.tree.flatten(tree)
    rest = [_Slot() if isinstance(leaf, _ARRAYS) else leaf for leaf in leaves]
    return [leaf for leaf in leaves if isinstance(leaf, _ARRAYS)], structure.unflatten(rest)


def _join(arrays: Any, rest: Any) -> Any:
    remaining = iter(arrays)
    return jax.tree.map(lambda x: next(remaining) if isinstance(x, _Slot) else x, rest)


def _load(path: Path) -> _Program | None:
    if (found := load(path)) is None:
        return None
    code, inputs, outputs, result, uses_lapack = found
    read = serialize_executable.deserialize_and_load
    with ThreadPoolExecutor(1) as meanwhile:
        run = meanwhile.submit(read, code, inputs, outputs, execution_devices=jax.devices()[:1])
        if uses_lapack:
            # JAX binds LAPACK when it first lowers a call to it. A program would crash without.
            jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((1, 1), jnp.float32))
    return None if run.exception() else _Program(run.result(), result)


def _compile(
    function: Callable[..., Any], arrays: list[Any], rest: Any, path: Path, build: Options
) -> _Program:
    results = []

    def flat(*arrays: Any) -> list[Any]:
        arguments, options = _join(arrays, rest)
        outputs, result = _split(function(*arguments, **options))
        results.append(result)
        return outputs

    flat.__name__ = f"kept_{function.__name__}"
    lowered = jax.jit(flat).lower(*arrays)
    # It must not pass through JAX's cache too: what was loaded from there cannot be saved again.
    with _set(_LEAST_SECONDS, float("inf")):
        compiled = with_options(lowered.compile, build)
    # Any other call out of the program, as to Python, has a meaning only in this process.
    calls = set(re.findall(r"custom_call @\"?(\w+)", lowered.as_text()))
    if all(name.startswith("lapack_") for name in calls):
        with contextlib.suppress(Exception):
            save(path, (*serialize_executable.serialize(compiled), results[0], bool(calls)))
    return _Program(compiled, results[0])


def on_one_cpu(*trees: Any) -> bool:
    """Whether a call with these arguments is carried out now, by this process's first CPU."""
    if not on_host() or _setting("jax_disable_jit"):
        return False
    device = jax.devices()[0]
    placed = (x for x in jax.tree.leaves(trees) if isinstance(x, jax.Array))
    return (
        device.platform == "cpu"
        and jax.process_count() == 1
        and (jax.device_count() == 1 or all(x.devices() == {device} for x in placed))
    )


def run_program(
    function: Callable[..., Any], build: Options, /, *arguments: Any, **named: Any
) -> Any:
    """Call a jitted function `on_one_cpu`, with these options for the compiler."""
    build = build if set_level() is None else {}
    if (folder := store("programs")) is not None:
        arrays, rest = _split((arguments, named))
        types = [(x.shape, str(x.dtype), x.weak_type) for x in map(jax.typeof, arrays)]
        name = function.__module__, function.__qualname__, build
        if (key := key_of(name, rest, types, _circumstances())) is not None:
            if key not in _loaded:
                path = folder / f"{function.__name__}-{key}"
                _loaded[key] = _load(path) or _compile(function, arrays, rest, path, build)
            return _join(_loaded[key].run(*arrays), _loaded[key].result)
    return run_build(function, build, arguments, named)


def kind_of(*trees: Any) -> tuple[Any, ...]:
    """What calls must share to be served by one program."""
    leaves, structure = jax.tree.flatten(trees)
    return structure, *((x.shape, x.dtype) if isinstance(x, _ARRAYS) else x for x in leaves)


def _cells(*arguments: Any, **named: Any) -> int:
    return sum(x.size for x in jax.tree.leaves((arguments, named)) if isinstance(x, _ARRAYS))


@overload
def kept_program(function: F, /) -> F: ...
@overload
def kept_program(
    *, work: Callable[..., float] = ..., optimised: Options | None = ...
) -> Callable[[F], F]: ...
def kept_program(
    function: Any = None,
    /,
    *,
    work: Callable[..., float] = _cells,
    optimised: Options | None = None,
) -> Any:
    """Decorates a jitted function, so that its first answer comes soon.

    On a CPU a small problem gets a quick build until it is often repeated, and a command finds
    either build without tracing it. Inside another program this does nothing.

    The function must depend on nothing but its arguments. Those that are not arrays are built into
    the program, so pass a number that varies as a NumPy scalar. `work` takes the same arguments,
    and gives the size of the job in cells of a table to be fitted, each about 0.1 microseconds of
    optimised code. By default it counts the cells of the arrays. `optimised` are the compiler's
    options for the optimised build.
    """
    if function is None:
        return functools.partial(kept_program, work=work, optimised=optimised)

    @functools.wraps(function, updated=())
    def call(*arguments: Any, **named: Any) -> Any:
        if not on_one_cpu(arguments, named):
            return function(*arguments, **named)
        quick = is_early((function, kind_of(arguments, named)), work(*arguments, **named))
        return run_program(function, QUICK if quick else optimised or {}, *arguments, **named)

    for name in ("lower", "_cache_size"):
        setattr(call, name, getattr(function, name, None))
    return call
