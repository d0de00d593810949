"""The other processes of a run with --shard."""

import os
import re
import sys

from .._errors import InputError
from ._process import end_now

PATIENCE = 20  # seconds without a heartbeat after which a process counts as dead
_LONGEST_WAIT = 24 * 3600  # seconds for which one that has finished waits for one that still works

# Ours, SLURM's and Open MPI's.
_COUNT = ("JAXMIG_PROCESSES", "SLURM_NTASKS", "OMPI_COMM_WORLD_SIZE")
_NUMBER = ("JAXMIG_PROCESS", "SLURM_PROCID", "OMPI_COMM_WORLD_RANK")


def _number(*names: str) -> int | None:
    return next((int(os.environ[name]) for name in names if name in os.environ), None)


def _shares_machine() -> bool:
    """Whether a launcher says that it started several processes on a machine."""
    if (here := _number("OMPI_COMM_WORLD_LOCAL_SIZE")) is not None:
        return here > 1
    # Such as 2(x3),1: two on each of three machines, and one on a fourth.
    if counts := re.findall(r"(?:^|,)(\d+)", os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")):
        return set(counts) != {"1"}
    machines = _number("SLURM_STEP_NUM_NODES", "SLURM_NNODES", "SLURM_JOB_NUM_NODES")
    crowded = machines is not None and (_number("SLURM_NTASKS") or 1) > machines
    return crowded or bool(_number("SLURM_LOCALID", "OMPI_COMM_WORLD_LOCAL_RANK"))


def _reserve_stdout() -> None:
    """Send to stderr what the libraries that connect the processes print on stdout."""
    if sys.stdout is sys.__stdout__:
        sys.stdout.flush()
        old = sys.stdout
        sys.stdout = os.fdopen(os.dup(1), "w", encoding=old.encoding, errors=old.errors)
        os.dup2(2, 1)


def join_peers() -> bool:
    """Join the processes that the environment names, and say whether there are any."""
    import jax

    address = os.environ.get("JAX_COORDINATOR_ADDRESS")
    if not address or jax.distributed.is_initialized():
        return False
    # That service would swallow SIGTERM, with which a scheduler cancels a job.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        count, number = _number(*_COUNT), _number(*_NUMBER)
        # Where JAX detects a launcher it gives each process one GPU, even if it is alone there.
        detect = count is None or number is None or _shares_machine()
        jax.distributed.initialize(
            address,
            count,
            number,
            cluster_detection_method=None if detect else "deactivate",
            heartbeat_timeout_seconds=PATIENCE,
            shutdown_timeout_seconds=_LONGEST_WAIT,
        )
    except ValueError as error:
        raise InputError(
            f"Cannot join the processes at {address}: {error} Set JAXMIG_PROCESSES to their number "
            "and JAXMIG_PROCESS to this one's, from 0."
        ) from error
    _reserve_stdout()
    return True


def connect_devices() -> None:
    """Make a first exchange now, while the processes are in step.

    The first gives up on a process that is 30 seconds late. Later ones wait.
    """
    import jax
    import numpy as np

    from .._batching import shard

    exchange = jax.jit(lambda members: shard(lambda part: part, members, "all"))
    exchange(np.zeros(1)).block_until_ready()


def abandon_peers(cause: Exception | None) -> None:
    """After a failure in one of several processes, end it at once; otherwise do nothing.

    An ordinary exit would wait for the others to meet it.
    """
    jax = sys.modules.get("jax")
    if jax is None or not jax.distributed.is_initialized():
        return
    if cause is not None:
        reason = " ".join(str(cause).split())
        print(f"error: Lost another process, or failed in this one: {reason}", file=sys.stderr)
    end_now(1)
