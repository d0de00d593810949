"""Flows from two tables of migrant stocks."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._batching import CpuChunk, Devices, batch_map, follows_device, resolve_devices
from .._checks import Numbers, as_floats, check_option, is_traced, raise_when_run
from .._errors import InputError
from .._programs import kept_program
from ._account import BALANCES, Account, balance_stocks
from ._failures import MESSAGES, Inputs, diagnose, usable_offset, valid
from ._methods import DIRECT, FITTED, direct, fitted
from ._result import FlowEstimate


def _each(function: Callable[..., Any], batch: tuple[int, ...], *arguments: Any) -> Any:
    if not batch:
        return function(*arguments)
    # On a CPU one period at a time, so that each stops when it has converged.
    flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[len(batch) :]), arguments)
    results = batch_map(lambda member: function(*member), flat, chunk_size=CpuChunk(1))
    return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), results)


@kept_program
@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _balance(
    given: Inputs, batch: tuple[int, ...], balance: str, jointly: bool
) -> tuple[Account, Array]:
    one = functools.partial(balance_stocks, balance=balance, jointly=jointly)
    return _each(one, batch, *given.broadcast(batch)[:4])


@kept_program
@functools.partial(jax.jit, static_argnames=("batch", "method", "devices"))
def _estimate(
    given: Inputs,
    balanced: tuple[Array, Array, Array] | None,
    *,
    batch: tuple[int, ...],
    method: str,
    devices: tuple[Any, ...] | None,
) -> tuple[FlowEstimate, Array, Array]:
    def one_period(given: Inputs, balanced: tuple | None) -> tuple[FlowEstimate, Array, Array]:
        fine = fits = jnp.ones((), bool)
        if balanced is None:
            factors = direct(method, given.start, given.end, given.births - given.deaths)
        else:
            start, end, fine = balanced
            offset = None if given.offset is None else usable_offset(given.offset, method)
            factors, fits = fitted(method, start, end, offset, given.weight, devices)
        failure = jnp.select([~valid(given, method), ~fine, ~fits.all()], [1, 2, 3], 0)
        flows = jnp.where(failure == 0, factors.summed(factors.sent, factors.received), jnp.nan)
        return FlowEstimate(flows, None, failure == 0, factors), failure, fits

    return _each(one_period, batch, given.broadcast(batch), balanced)


def _in_steps(
    given: Inputs,
    batch: tuple[int, ...],
    method: str,
    balance: str,
    devices: tuple[Any, ...] | None,
) -> tuple[FlowEstimate, Array, Array]:
    account = balanced = None
    if method in FITTED:
        stocks = given._replace(offset=None, weight=None)
        account, fine = _balance(stocks, batch, balance, is_traced(stocks))
        # Known stocks compile the joint balance only if they need it. Waiting here also keeps the
        # two programs from holding their working memory at once.
        if not is_traced(stocks) and (is_traced(fine) or not np.asarray(fine).all()):
            account, fine = _balance(stocks, batch, balance, True)
        balanced = (account.start, account.end, fine)
    result, failure, fits = _estimate(given, balanced, batch=batch, method=method, devices=devices)
    return dataclasses.replace(result, account=account), failure, fits


_in_one = kept_program(jax.jit(_in_steps, static_argnums=(1, 2, 3, 4)))


def _batch_shape(given: Inputs) -> tuple[int, ...]:
    size = given.start.shape[-1] if given.start.ndim else 0
    if size == 0:
        raise InputError("`start` must be a table [birthplace, residence] of at least one region.")
    leading = {}
    for name, axes in Inputs.axes().items():
        array = getattr(given, name)
        if array is None:
            continue
        own = array.shape[-len(axes) :]
        if own != (size,) * len(axes) and not (name == "weight" and set(own) <= {1, size}):
            wanted = ", ".join(f"{axis}: {size}" for axis in axes)
            raise InputError(f"`{name}` has shape {array.shape}, but must end in [{wanted}].")
        leading[name] = array.shape[: -len(axes)]
    try:
        return np.broadcast_shapes(*leading.values())
    except ValueError:
        raise InputError(
            f"The leading axes of the arguments do not broadcast: {leading}."
        ) from None


@follows_device
def flows_from_stocks(
    start: Numbers,
    end: Numbers,
    births: Numbers | None = None,
    deaths: Numbers | None = None,
    *,
    method: str = "pseudo_bayes",
    balance: str = "closed",
    offset: Numbers | None = None,
    weight: Numbers = 0.87,
    devices: Devices = None,
    throw: bool = True,
) -> FlowEstimate:
    """Estimate flows from stocks (Abel 2012; Azose and Raftery 2019; Abel and Cohen 2019).

    The fitted methods find `y[k, i, j] = a[k, i] * offset[i, j] * b[k, j]`, the people born in k
    who go from i to j, such that its margins are the balanced stocks. Counts are persons. Leading
    axes, such as periods and sexes, broadcast. The result is differentiable in every array.

    Args:
        start: Stocks `[birthplace, residence]` at the start, with the natives on the diagonal.
        end: The same at the end.
        births: Births in the period, by residence. Default: none.
        deaths: Deaths in the period, by residence. Default: none.
        method: `minimum` (as many stay as can), `independent` (staying is fitted like any move),
            `pseudo_bayes` (a mix of these two), `difference` (increases of the foreign-born),
            `difference_return` (and decreases as returns) or `rates` (the shares of the
            foreign-born times the world's absolute net migration).
        balance: How the fitted methods make each birthplace's two totals equal: `closed` (scale
            the tables), `open` (the surplus comes from or goes to the outside world) or
            `open_2012` (likewise, shared out as in Abel's Table 6).
        offset: The pull of each corridor `[origin, destination]`, such as 1 / distance, for the
            fitted methods. A zero closes a corridor. The diagonal is the pull of staying;
            `minimum` ignores it.
        weight: The share of `minimum` in `pseudo_bayes`: one number, or an array that broadcasts to
            `[birthplace, residence]`.
        devices: The devices that share the birthplaces in a fit with an offset: "all", a number or
            a list.
        throw: Whether a failure raises. If not, `converged` is false and the flows are NaN.

    Raises:
        InputError: A value or a shape is not allowed.
        InfeasibleError: The stocks cannot be balanced, or the offset's zeros leave no solution.
    """
    check_option("method", method, FITTED + DIRECT)
    check_option("balance", balance, BALANCES)
    if offset is not None and method in DIRECT:
        raise InputError(f"The method {method!r} fits nothing, so it cannot use an `offset`.")
    if start is None or end is None:
        raise InputError("Flows need the stocks at two dates: give both `start` and `end`.")
    given = Inputs(
        *as_floats(start=start, end=end, births=births, deaths=deaths, offset=offset, weight=weight)
    )
    batch = _batch_shape(given)
    # The closed balance is slow to compile, so as a program of its own it serves every method.
    run = _in_steps if balance == "closed" and method in FITTED else _in_one
    result, failure, fits = run(given, batch, method, balance, resolve_devices(devices))
    if not throw:
        return result
    if is_traced(failure):
        return raise_when_run(result, failure, MESSAGES)
    if np.asarray(failure).any():
        diagnose(given.broadcast(batch), method, balance, result.account, np.asarray(failure), fits)
    return result
