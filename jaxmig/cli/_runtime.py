"""Sets JAX up for a command: precision, device and the other processes."""

import os
import sys

from .._errors import InputError

PATIENCE = 20  # seconds without a heartbeat after which a process counts as dead


def _join_processes() -> None:
    import jax

    address = os.environ.get("JAX_COORDINATOR_ADDRESS")
    if not address or jax.distributed.is_initialized():
        return
    given = [os.environ.get(name) for name in ("JAXMIG_PROCESSES", "JAXMIG_PROCESS")]
    try:
        count, number = (None if text is None else int(text) for text in given)
        jax.distributed.initialize(address, count, number, heartbeat_timeout_seconds=PATIENCE)
    except ValueError as error:
        raise InputError(
            f"Cannot join the processes at {address}: {error} Set JAXMIG_PROCESSES to their number "
            "and JAXMIG_PROCESS to this one's, from 0."
        ) from error


def start_jax(device: str | None = None, shard: bool = False, *, brief: bool = False) -> None:
    """Turn on float64 and choose the device. Every command calls this before it computes.

    `brief` says that the work is too short to repay the optimisation of its code on a CPU.
    """
    import jax

    if jax.__version_info__ < (0, 11):
        # A command spends most of its time compiling, and this release's older emitters need a
        # third less of it.
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
    jax.config.update("jax_enable_x64", True)
    if shard:
        _join_processes()
    try:
        chosen = jax.local_devices(backend=device)[0]
    except RuntimeError as error:
        kind = device or "usable"
        raise InputError(
            f"JAX finds no {kind} device. Use --device cpu, or install the cuda extra."
        ) from error
    if device is not None:
        jax.config.update("jax_default_device", chosen)
    jax.config.update("jax_disable_most_optimizations", brief and chosen.platform == "cpu")


def abandon_peers(cause: Exception | None) -> None:
    """After a failure in one of several processes, end it at once; otherwise do nothing.

    An ordinary exit would wait minutes for the others to meet it.
    """
    jax = sys.modules.get("jax")
    if jax is None or not jax.distributed.is_initialized():
        return
    if cause is not None:
        reason = " ".join(str(cause).split())
        print(f"error: Lost another process, or failed in this one: {reason}", file=sys.stderr)
    sys.stderr.flush()
    os._exit(1)
