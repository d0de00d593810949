"""Map a function over a batch, in chunks that bound the memory, over devices and with progress.

This module alone knows what suits a device. A CPU wants narrow batches, which stay in its cache and
stop as soon as they are done. A GPU wants wide ones, and few loops of unknown length: the host
waits at every test of such a loop. Both do the same arithmetic.
"""

import inspect
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jax.extend.core import Var, get_opaque_trace_state, jaxprs_in_params
from jax.sharding import Mesh, PartitionSpec

from ._errors import InputError

Devices = int | str | Sequence[Any] | None
"""The `devices` option: None (no sharding), "all", a number of devices, or the devices."""

Progress = Callable[[int, int], None]
"""The `progress` option: a function that is called as `progress(done, total)`."""

T = TypeVar("T")
P = ParamSpec("P")
_UPDATES = 20
_MOST_THREADS = 8  # each holds a chunk in memory
_WIDE_BLOCK = 256  # on a GPU, the fewest members between two reports of progress
_ASSUMED_MEMORY = 16 * 10**9  # of a GPU that cannot be asked
_MEMORY_SHARE = 0.5  # for one chunk; the rest is for inputs, results and a caller's gradient

# The bytes that a chunk may take, 0 for narrow batching, or None while the device is not known.
# Compiled programs are kept apart by this value.
_room = jax.make_user_context(None)
with eval_context():
    _NOT_TRACING = get_opaque_trace_state()


class CpuChunk(int):
    """A chunk size that is meant for a CPU. On a GPU a chunk holds as many members as fit."""

    # As a static argument it must not pass for the plain number.
    def __eq__(self, other: object) -> bool:
        return type(other) is CpuChunk and int(self) == int(other)

    def __hash__(self) -> int:
        return hash((CpuChunk, int(self)))


def on_host() -> bool:
    """Whether calls are carried out now, rather than traced into a program."""
    return get_opaque_trace_state() == _NOT_TRACING


def _default_devices() -> list[Any]:
    default = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    return jax.devices(getattr(default, "platform", default))


def _gpu_room(device: Any) -> int:
    # Only a process's own devices can be asked, and all processes must choose alike.
    asked = device.platform != "cpu" and jax.process_count() == 1
    stats = device.memory_stats() if asked else None
    return int(_MEMORY_SHARE * (stats or {}).get("bytes_limit", _ASSUMED_MEMORY))


def _decide(arguments: Sequence[Any] = (), devices: Devices = None) -> int | None:
    """The value of `_room` for a call with these arguments."""
    if _room.value is not None:
        return _room.value
    asked = os.environ.get("JAXMIG_BATCHING", "").strip().lower()
    if asked not in ("", "wide", "narrow"):
        raise InputError(f"JAXMIG_BATCHING is {asked!r}; set it to wide or narrow, or unset it.")
    if not on_host():
        # The program that is being traced may yet be compiled for any device.
        device = _default_devices()[0]
        if not asked:
            return None
    else:
        # As in JAX itself, an array that was put on a device decides where the work runs.
        placed = (x.devices() for x in arguments if isinstance(x, jax.Array) and x.committed)
        device = next(iter(resolve_devices(devices) or next(placed, None) or _default_devices()))
    narrow = asked == "narrow" if asked else device.platform == "cpu"
    return 0 if narrow else _gpu_room(device)


def follows_device(verb: Callable[P, T]) -> Callable[P, T]:
    """Decorates a verb, so that it batches for the device of its `devices` or of its arrays.

    If the verb has a default `chunk_size`, that becomes a `CpuChunk`.
    """
    default = getattr(inspect.signature(verb).parameters.get("chunk_size"), "default", None)
    chunk: dict[str, Any] = {"chunk_size": CpuChunk(default)} if isinstance(default, int) else {}

    @wraps(verb)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        devices: Any = options.get("devices")
        with _room(_decide([*arguments, *options.values()], devices)):
            return verb(*arguments, **chunk | options)  # pyright: ignore[reportCallIssue]

    return call


def batching(wide: bool) -> AbstractContextManager[None]:
    """Within this block, batch wide or narrow, whatever the device and the environment say."""
    return _room(_gpu_room(_default_devices()[0]) if wide else 0)


def is_wide() -> bool:
    """Whether the host should hand over its work in wide batches. In a program use `by_device`."""
    return bool(_decide())


def by_device(program: Callable[[bool], T]) -> T:
    """`program(wide)`, where both ways give the same arrays.

    Inside a caller's own `jit` the device is not known yet. Then both ways are traced, and only
    the device's own is compiled.
    """
    if (room := _decide()) is not None:
        return program(room > 0)

    def traced(wide: bool) -> T:
        with batching(wide):
            return program(wide)

    return jax.lax.platform_dependent(cpu=partial(traced, False), default=partial(traced, True))


def _peak_bytes(jaxpr: Any) -> int:
    """The most bytes that a program's own values hold at once, if the compiler fused nothing."""

    def size(variables: Any) -> int:
        avals = [v.aval for v in variables if hasattr(v.aval, "dtype")]
        return sum(math.prod(aval.shape) * aval.dtype.itemsize for aval in avals)

    given, peak = {*jaxpr.invars, *jaxpr.constvars}, 0
    live = {v for v in jaxpr.outvars if isinstance(v, Var)} - given
    for equation in reversed(jaxpr.eqns):
        live |= {v for v in equation.invars if isinstance(v, Var)} - given
        inside = max(map(_peak_bytes, jaxprs_in_params(equation.params)), default=0)
        peak = max(peak, size(live) + inside)
        live -= set(equation.outvars)
    return peak


def widest_chunk(function: Callable[[Any], Any], batch: Any) -> int:
    """The size of the fewest equal chunks of `batch` that fit a GPU's memory, for `by_device`."""
    member = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), batch)
    needed = _peak_bytes(jax.make_jaxpr(function)(member).jaxpr)
    most, size = max((_decide() or 0) // max(needed, 1), 1), _size(batch)
    return -(-size // -(-size // most))


def resolve_devices(devices: Devices) -> tuple[Any, ...] | None:
    """The option as a tuple, which can be a static argument of a jitted function."""
    if devices is None:
        return None
    present = _default_devices()
    if isinstance(devices, int) and 1 <= devices <= len(present):
        return tuple(present[:devices])
    if devices == "all":
        return tuple(present)
    if isinstance(devices, int | str) or not devices:
        raise InputError(
            f'`devices` is {devices!r}; give "all", a list of devices, or a number from 1 to '
            f"{len(present)}."
        )
    return tuple(devices)


def _pad(batch: Any, size: int, multiple: int) -> Any:
    # The last member is repeated, since zeros may not be valid input.
    if size % multiple == 0:
        return batch
    members = np.minimum(np.arange(size + -size % multiple), size - 1)
    return jax.tree.map(lambda x: jnp.asarray(x)[members], batch)


def _size(batch: Any) -> int:
    return jax.tree.leaves(batch)[0].shape[0]


def shard(function: Callable[[Any], Any], batch: Any, devices: Devices) -> Any:
    """`function(batch)`, with each device taking a part of the leading axis.

    The members must be independent. Every device, and so every process, gets the whole result.
    """
    chosen = resolve_devices(devices)
    if chosen is None:
        return function(batch)
    size = _size(batch)
    share = -(-size // len(chosen))

    # Each device cuts out its own part, so that nothing outside this function is ever sharded.
    def on_device(whole: Any) -> Any:
        first = jax.lax.axis_index("batch") * share
        part = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, share), whole)
        return jax.lax.all_gather(function(part), "batch", tiled=True)

    mesh, everywhere = Mesh(np.array(chosen), ("batch",)), PartitionSpec()
    result = jax.shard_map(
        on_device, mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False
    )(_pad(batch, size, len(chosen)))
    return jax.tree.map(lambda x: x[:size], result)


def batch_map(
    function: Callable[[Any], Any],
    batch: Any,
    *,
    chunk_size: int | None = None,
    devices: Devices = None,
) -> Any:
    """`jax.vmap(function)(batch)`, `chunk_size` members at a time on each of `devices`.

    Call it inside a jitted function, or it compiles at every call. Sizes need not divide evenly.
    """
    if chunk_size is not None and chunk_size < 1:
        raise InputError(f"`chunk_size` is {chunk_size}, but must be at least 1.")

    def in_chunks(part: Any, chunk_size: int | None) -> Any:
        size = _size(part)
        if chunk_size is None or chunk_size >= size:
            return jax.vmap(function)(part)
        if chunk_size == 1:
            return jax.lax.map(function, part)
        # Padding, unlike lax.map's own remainder, compiles the function only once.
        result = jax.lax.map(function, _pad(part, size, chunk_size), batch_size=chunk_size)
        return jax.tree.map(lambda x: x[:size], result)

    def on_one_device(part: Any) -> Any:
        if not isinstance(chunk_size, CpuChunk):
            return in_chunks(part, chunk_size)
        narrow = int(chunk_size)
        return by_device(
            lambda wide: in_chunks(part, widest_chunk(function, part) if wide else narrow)
        )

    return shard(on_one_device, batch, devices)


def block_size(chunk_size: int, devices: Devices = None) -> int:
    """The fewest members that are worth a call of their own."""
    wide = isinstance(chunk_size, CpuChunk) and is_wide()
    return max(chunk_size, _WIDE_BLOCK if wide else 1) * len(resolve_devices(devices) or [None])


def _side_by_side(
    run: Callable[[np.ndarray], T], blocks: list[np.ndarray], threads: int
) -> Iterator[T]:
    """`map(run, blocks)` on several threads, after a first block that compiles the program."""
    # JAX keeps these settings for each thread.
    x64, device, room = jax.enable_x64.value, jax.default_device.value, _room.value

    def alike(block: np.ndarray) -> T:
        with jax.enable_x64(x64), jax.default_device(device), _room(room):
            return jax.block_until_ready(run(block))

    yield run(blocks[0])
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(alike, blocks[1:])
    finally:
        pool.shutdown(cancel_futures=True)


def _cores() -> int:
    own = getattr(os, "sched_getaffinity", None)
    return min(len(own(0)) if own else os.cpu_count() or 1, _MOST_THREADS)


def in_blocks(
    run: Callable[[np.ndarray], T],
    total: int,
    size: int,
    progress: Progress | None = None,
    threads: int = 1,
) -> Iterator[tuple[T, int]]:
    """`run(members)` for the members 0 to `total - 1`, in blocks of `size`, with progress.

    The last block repeats its last member, so that `run` compiles once. Each result comes with the
    number of its members that count.
    """
    size = min(size, total)
    firsts = range(0, total, size)
    blocks = [np.minimum(np.arange(x, x + size, dtype=np.int32), total - 1) for x in firsts]
    results = map(run, blocks) if threads == 1 else _side_by_side(run, blocks, threads)
    for first, result in zip(firsts, results, strict=True):
        done = min(first + size, total)
        if progress is not None:
            jax.block_until_ready(result)
            progress(done, total)
        yield result, done - first


@partial(jax.jit, static_argnums=1)
def _joined(parts: list[T], total: int) -> T:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:total], *parts)


def run_batch(
    run: Callable[[np.ndarray], T],
    total: int,
    *,
    chunk_size: int | None,
    devices: Devices = None,
    progress: Progress | None = None,
    every_core: bool = False,
) -> T:
    """`run(members)` for the members 0 to `total - 1`, where `run` is a jitted `batch_map`.

    Without `progress` this is one call. With it, the work is cut into blocks of whole chunks.
    `every_core` is for programs whose kernels are too small to be shared among a CPU's cores: their
    blocks run side by side, a chunk on each core.
    """
    here = on_host() and devices is None
    threads = _cores() if every_core and here and not is_wide() else 1
    size = total
    if (progress is not None or threads > 1) and chunk_size is not None:
        unit = block_size(chunk_size, devices)
        size = unit * -(-total // (unit * _UPDATES * threads))
    parts = [part for part, _ in in_blocks(run, total, size, progress, threads)]
    return parts[0] if len(parts) == 1 else _joined(parts, total)
