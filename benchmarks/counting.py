"""Counts what would hold a GPU up, by running a program with a counter in each of its loops."""

from dataclasses import dataclass

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun


@dataclass
class Counts:
    loop_tests: int = 0  # of loops whose length is not known beforehand
    conditionals: int = 0
    scan_steps: int = 0  # of loops of known length, for which the host need not wait

    @property
    def waits(self):
        """How often the host must wait for the device, to learn what comes next."""
        return self.loop_tests + self.conditionals

    @property
    def serial_steps(self):
        """The steps of all loops, each of which launches kernels of its own."""
        return self.loop_tests + self.scan_steps


def _ticking(counts, name, amount):
    """An equation that adds to a count whenever it runs."""

    def add():
        setattr(counts, name, getattr(counts, name) + amount)

    (equation,) = jax.make_jaxpr(lambda: jax.debug.callback(add))().eqns
    return equation


def _with_counters(value, counts, first=()):
    """`value`, a parameter of an equation, with counters in every program that it holds."""
    if isinstance(value, ClosedJaxpr) and value.jaxpr is not value:
        return value.replace(jaxpr=_with_counters(value.jaxpr, counts, first))
    if isinstance(value, tuple) and any(isinstance(x, ClosedJaxpr) for x in value):
        items = [_with_counters(x, counts) for x in value]
        return type(value)(*items) if hasattr(value, "_fields") else tuple(items)
    if not isinstance(value, Jaxpr):
        return value
    equations, effects = list(first), {effect for e in first for effect in e.effects}
    ticks = _ticking(counts, "loop_tests", 0).effects
    for equation in value.eqns:
        kind, old = equation.primitive.name, equation.params
        before, new = [], {name: _with_counters(x, counts) for name, x in old.items()}
        if kind == "while":
            # One test before each step, and one that ends the loop.
            before = [_ticking(counts, "loop_tests", 1)]
            new["body_jaxpr"] = _with_counters(old["body_jaxpr"], counts, before)
        elif kind == "cond" and not old.get("branches_platforms"):
            before = [_ticking(counts, "conditionals", 1)]
        elif kind == "scan" and 0 < old["unroll"] < old["length"]:
            before = [_ticking(counts, "scan_steps", -(-old["length"] // old["unroll"]))]
        if before or any(new[name] is not old[name] for name in old):
            equation = equation.replace(params=new, effects={*equation.effects, *ticks})
            effects |= ticks
        equations += [*before, equation]
    return value.replace(eqns=equations, effects={*value.effects, *effects})


def counted(function, *arguments):
    """`function(*arguments)`, and its counts."""
    counts = Counts()
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    run = jax.jit(jaxpr_as_fun(_with_counters(program, counts)))
    leaves = jax.block_until_ready(run(*jax.tree.leaves(arguments)))
    jax.effects_barrier()
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves), counts
