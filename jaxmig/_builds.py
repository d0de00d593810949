"""Quick and optimised builds of a program for a CPU.

Optimising a program's machine code takes about five sixths of its compiling, and makes it run about
twice as fast. So a small problem gets a quick build, until it has been repeated so often that the
optimised one pays. Calls are counted, never seconds, so a script gives the same bits each time.
"""

import functools
import itertools
import os
import re
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax

T = TypeVar("T")

LARGE = 2**22  # cells of work, from which the first call is optimised
# A quick build serves this many calls. Between the two, it serves until their work is LARGE.
FEWEST_CALLS, MOST_CALLS = 2, 16

Options = dict[str, Any]

# A loop of small steps loses more by handing each to other threads than it gains.
SERIAL: Options = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
QUICK: Options = SERIAL | {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 1,
}
# For a long program whose loops wait on memory: half the compiling, and no slower.
LIGHT: Options = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
if jax.__version_info__ < (0, 11):  # later releases have only the new emitters
    QUICK["xla_cpu_use_fusion_emitters"] = LIGHT["xla_cpu_use_fusion_emitters"] = False

_lacking: set[str] = set()  # the options that this JAX has refused


@functools.lru_cache(4096)
def _calls(problem: Hashable) -> Iterator[int]:
    return itertools.count()


def is_early(problem: Hashable, work: float) -> bool:
    """Count a call, and say whether this kind of problem is still best served by a quick build."""
    calls = next(_calls(problem))
    return work < LARGE and calls < MOST_CALLS and (calls < FEWEST_CALLS or calls * work < LARGE)


def set_level() -> int | None:
    """How far the user or a command has said to optimise. That then holds for us too."""
    if jax.config.values.get("jax_disable_most_optimizations", False):
        return 0
    levels = re.findall(r"xla_backend_optimization_level=(\d)", os.environ.get("XLA_FLAGS", ""))
    return int(levels[-1]) if levels else None


def with_options(build: Callable[[Options], T], wanted: Options) -> T:
    """`build(compiler options)`, with fewer options, or none, if this JAX cannot use them."""
    while options := {name: value for name, value in wanted.items() if name not in _lacking}:
        try:
            return build(options)
        except jax.errors.JaxRuntimeError as error:
            if not (named := {name for name in options if name in str(error)}):
                break
            _lacking.update(named)
    return build({})


@functools.cache
def _built(function: Callable[..., T], options: tuple[tuple[str, Any], ...]) -> Callable[..., T]:
    @functools.wraps(function, updated=())
    def call(*arguments: Any, **named: Any) -> T:
        return function(*arguments, **named)

    jit: Any = eqx.filter_jit  # its annotations leave out the options that it passes on to JAX
    return jit(call, compiler_options=dict(options)) if options else function


def run_build(function: Callable[..., T], options: Options, arguments: tuple, named: dict) -> T:
    """Call a jitted function. With options, what is not an array is built into the program."""
    return with_options(lambda x: _built(function, tuple(x.items()))(*arguments, **named), options)
