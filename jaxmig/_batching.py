"""Map a function over a batch, in chunks that bound the memory, over devices and with progress."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from ._errors import InputError

Devices = int | str | Sequence[Any] | None
"""The `devices` option: None (no sharding), "all", a number of devices, or the devices."""

Progress = Callable[[int, int], None]
"""The `progress` option: a function that is called as `progress(done, total)`."""

T = TypeVar("T")
_UPDATES = 20


def resolve_devices(devices: Devices) -> tuple[Any, ...] | None:
    """The option as a tuple, which can be a static argument of a jitted function."""
    if devices is None:
        return None
    default = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    present = jax.devices(getattr(default, "platform", default))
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

    def on_one_device(part: Any) -> Any:
        size = _size(part)
        if chunk_size is None or chunk_size >= size:
            return jax.vmap(function)(part)
        if chunk_size == 1:
            return jax.lax.map(function, part)
        # Padding, unlike lax.map's own remainder, compiles the function only once.
        result = jax.lax.map(function, _pad(part, size, chunk_size), batch_size=chunk_size)
        return jax.tree.map(lambda x: x[:size], result)

    return shard(on_one_device, batch, devices)


def in_blocks(
    run: Callable[[np.ndarray], T], total: int, size: int, progress: Progress | None = None
) -> Iterator[tuple[T, int]]:
    """`run(members)` for the members 0 to `total - 1`, in blocks of `size`, with progress.

    The last block repeats its last member, so that `run` compiles once. Each result comes with the
    number of its members that count.
    """
    size = min(size, total)
    for first in range(0, total, size):
        result = run(np.minimum(np.arange(first, first + size, dtype=np.int32), total - 1))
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
) -> T:
    """`run(members)` for the members 0 to `total - 1`, where `run` is a jitted `batch_map`.

    Without `progress` this is one call. With it, the work is cut into blocks of whole chunks.
    """
    size = total
    if progress is not None and chunk_size is not None:
        unit = max(chunk_size, 1) * len(resolve_devices(devices) or [None])
        size = unit * -(-total // (unit * _UPDATES))
    parts = [part for part, _ in in_blocks(run, total, size, progress)]
    return parts[0] if len(parts) == 1 else _joined(parts, total)
