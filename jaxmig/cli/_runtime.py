"""Sets JAX up for a command: precision, device, cache and the other processes."""

import os

from .._cache import open_store
from .._errors import InputError
from ._peers import connect_devices, join_peers


def start_jax(
    device: str | None = None, shard: bool = False, *, brief: bool = False, keep: bool = True
) -> None:
    """Turn on float64 and choose the device. Every command calls this before it computes.

    `brief` says that the work is too short to repay the optimisation of its code on a CPU. `keep`
    says that compiled programs, and the tables that are read, are kept for later runs.
    """
    import jax

    from .._programs import keep_programs

    if jax.__version_info__ < (0, 11):
        # A command spends most of its time compiling, and this release's older emitters need a
        # third less of it.
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
    jax.config.update("jax_enable_x64", True)
    if device == "cpu":
        # Otherwise JAX starts every back end, and fails if a GPU's does.
        jax.config.update("jax_platforms", "cpu")
    joined = shard and join_peers()
    if keep:
        open_store("tables")
    # Only process 0 writes JAX's cache. Without a shared home it alone would skip compiling, and
    # on GPUs the others would wait for ever for its share of the autotuning.
    if keep and not jax.distributed.is_initialized():
        keep_programs()
    try:
        chosen = jax.local_devices(backend=device)[0]
    except (RuntimeError, AssertionError) as error:
        kind = device or "usable"
        raise InputError(
            f"JAX finds no {kind} device. Use --device cpu, or install the cuda extra."
        ) from error
    if device is not None:
        jax.config.update("jax_default_device", chosen)
    jax.config.update("jax_disable_most_optimizations", brief and chosen.platform == "cpu")
    if joined:
        connect_devices()
