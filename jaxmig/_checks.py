"""Input checks for the array layers.

A check on known values raises at once and names the place. A check on traced values becomes part
of the program and raises when that runs. It needs a host callback to do so, which is why every
verb has `throw=False`.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array

from ._errors import InputError, JaxmigError, place

T = TypeVar("T")

Numbers = jax.typing.ArrayLike | Sequence[Any]
"""What a public function takes for an array: an array, a scalar or nested lists."""

# Wide enough for shares printed to six decimals, or summed in float32.
SUM_TOLERANCE = 1e-4


def is_traced(*trees: Any) -> bool:
    """Whether any value is unknown until a transformed program runs."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def is_sparse(value: Any) -> bool:
    """Whether this is a sparse array of SciPy, JAX or the package `sparse`. None is imported."""
    return hasattr(type(value), "todense")


def refuse_sparse(name: str, value: Any) -> None:
    """Raise if `value` is or holds a sparse array, which NumPy would read one cell at a time."""
    if any(map(is_sparse, jax.tree.leaves(value, is_leaf=is_sparse))):
        raise InputError(f"`{name}` is a sparse array, but must be dense. Pass `.todense()`.")


def _as_array(name: str, value: Any) -> Array | np.ndarray:
    if type(value) in (np.ndarray, float, int):
        return np.asarray(value)
    refuse_sparse(name, value)
    try:
        return jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` is not a rectangular array of numbers.") from error


def as_flag(name: str, value: Any, remedy: str = "") -> bool:
    """An option that is on or off as a whole."""
    if not is_traced(value) and not is_sparse(value):
        flag = np.asarray(value, object)
        if flag.size == 1 and flag.item() in (True, False, None):
            return bool(flag.item())
    raise InputError(f"`{name}` must be one plain True or False. {remedy}".strip())


def as_real(name: str, value: Any) -> Array | np.ndarray:
    """An argument as an array of real numbers, in the type that it came in."""
    if isinstance(value, jax.Array):
        return value
    if type(value).__module__.partition(".")[0] in ("pandas", "xarray"):
        raise InputError(
            f"`{name}` is a {type(value).__name__}, whose labels this function would ignore. Use "
            "the function in jaxmig.tables, which aligns by name, or pass `.to_numpy()`."
        )
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise InputError(f"`{name}` has masked cells. Fill them first, with `.filled(value)`.")
    array = _as_array(name, value)
    if array.dtype.kind not in "biuf":
        raise InputError(f"`{name}` must hold real numbers, not {array.dtype}.")
    return array


def _refuse_lost_persons(name: str, array: np.ndarray) -> None:
    with np.errstate(all="ignore"):
        lost = np.abs(array.astype(np.float32).astype(np.float64) - array) >= 1
    if lost.any():
        raise InputError(
            f"`{name}` holds {array[lost].flat[0]:,.0f}, and float32 keeps whole persons only up "
            'to 16,777,216. Call `jax.config.update("jax_enable_x64", True)` first, or convert '
            "to float32 yourself to accept the loss."
        )


def _own_copy(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A copy that the caller cannot change. JAX copies again what is not aligned to 64 bytes."""
    if array.size < 2**16:
        return array.astype(dtype)
    room = np.empty(array.size * dtype.itemsize + 64, np.uint8)
    copy = np.ndarray(array.shape, dtype, room, offset=-room.ctypes.data % 64)
    copy[...] = array
    return copy


def as_floats(**arguments: Any) -> tuple[Any, ...]:
    """`of_one_type`, with every array a JAX array."""
    arrays = of_one_type(**arguments)
    return tuple(jax.device_put(x) if isinstance(x, np.ndarray) else x for x in arrays)


def of_one_type(**arguments: Any) -> tuple[Any, ...]:
    """The arguments as NumPy or JAX arrays of one floating type, in order. None stays None.

    Float arrays decide the type; integers, scalars and lists follow them, or JAX's default.
    """
    arrays = {k: as_real(k, v) for k, v in arguments.items() if v is not None}
    decided = [
        jax.dtypes.canonicalize_dtype(array.dtype)
        for name, array in arrays.items()
        if hasattr(arguments[name], "dtype")
        and jnp.issubdtype(array.dtype, jnp.floating)
        and not getattr(array, "weak_type", False)
    ]
    dtype = jnp.result_type(jnp.float32, *decided) if decided else jnp.result_type(float)
    if dtype == jnp.float32:
        for name, array in arrays.items():
            # Whoever holds JAX floats has accepted their precision; integers are still exact.
            exact = isinstance(array, np.ndarray) or array.dtype.kind in "iu"
            if exact and array.dtype != np.float32 and not is_traced(array):
                _refuse_lost_persons(name, np.asarray(array))

    def convert(array: Array | np.ndarray) -> Array | np.ndarray:
        if isinstance(array, np.ndarray):
            return _own_copy(array, dtype)
        return array if array.dtype == dtype and not array.weak_type else array.astype(dtype)

    return tuple(convert(arrays[name]) if name in arrays else None for name in arguments)


def check_shape(name: str, array: Array, **sizes: int | None) -> None:
    """Raise unless `array` has exactly these axes, in this order. A size of None is free."""
    wanted = list(sizes.values())
    if array.ndim != len(wanted) or any(
        size not in (None, got) for size, got in zip(wanted, array.shape, strict=True)
    ):
        axes = ", ".join(a if size is None else f"{a}: {size}" for a, size in sizes.items())
        raise InputError(f"`{name}` has shape {array.shape}, but must be [{axes}].")


def broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    """Whether an array of this shape broadcasts to `target`."""
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in pairs)


def check_option(name: str, value: object, options: Sequence[object]) -> None:
    """Raise unless `value` is one of `options`."""
    if getattr(value, "ndim", 0) or value not in options:
        raise InputError(f"`{name}` is {value!r}; choose from {', '.join(map(repr, options))}.")


def raise_when_run(carry: T, failure: Array, messages: Sequence[str]) -> T:
    """Return `carry`; using it or its derivative raises `messages[failure - 1]` on a failure."""
    failure = jnp.max(failure).astype(int)
    # A check is compiled once for all the verbs that share it, so it cannot know which one called.
    remedy = "Where the function takes `throw`, `throw=False` lets a sampler or a search go on."
    messages = [text if "throw=False" in text else f"{text} {remedy}" for text in messages]
    one = eqx.branched_error_if(
        jnp.ones((), bool), failure > 0, jnp.maximum(failure - 1, 0), messages
    )

    # Equinox's check guards values only, so a program that wants just a gradient would drop it.
    def tie(leaf: Any) -> Any:
        return jnp.where(one, leaf, jnp.zeros_like(leaf)) if eqx.is_array(leaf) else leaf

    return jax.tree.map(tie, carry)


def require(
    carry: T,
    values: Any,
    holds: Callable[[Any], Any],
    message: str,
    axes: Sequence[str] = (),
    *,
    error: type[JaxmigError] = InputError,
) -> T:
    """Raise `message` unless `holds(values)` is true everywhere; return `carry`.

    Go on with the returned `carry`: a traced check that nothing depends on is compiled away.
    `holds` gets a NumPy or a JAX array, so write it with operators. `axes` names the trailing axes.
    """
    traced = is_traced(values)
    ok = holds(values if traced else np.asarray(values))
    if is_traced(ok):
        return raise_when_run(carry, ~jnp.all(ok), [f"{message}."])
    if np.all(ok):
        return carry
    index = np.unravel_index(np.argmin(ok), np.shape(ok))
    names = ["position"] * (len(index) - len(axes)) + list(axes)[max(len(axes) - len(index), 0) :]
    at = f" at {place(names, [int(i) for i in index])}" if index else ""
    if traced or np.shape(values) != np.shape(ok):
        raise error(f"{message}{at and ': it fails' + at}.")
    raise error(f"{message}: found {np.asarray(values)[index].item():,.10g}{at}.")


def check_counts(
    name: str, array: Array, axes: Sequence[str] = (), *, allow_inf: bool = False
) -> Array:
    """Return `array`, or raise if it has a negative, NaN or (unless allowed) infinite entry."""
    if allow_inf:
        return require(array, array, lambda x: x >= 0, f"`{name}` must be zero or more", axes)
    message = f"`{name}` must be finite and not negative"
    return require(array, array, lambda x: (x >= 0) & (x < np.inf), message, axes)


def checkable(throw: bool, *values: Any) -> bool:
    """Whether to check these values: known ones always, traced ones only if that may raise."""
    return throw or not is_traced(values)


def as_groups(name: str, groups: Numbers) -> Array:
    """Group numbers as an integer array, where a negative number means "in no group"."""
    array = _as_array(name, groups)
    if array.dtype.kind not in "iu":
        raise InputError(f"`{name}` must hold whole numbers (-1 for none), not {array.dtype}.")
    return jnp.asarray(array)


def as_mask(name: str, mask: Numbers | None) -> Array | None:
    """A choice set or a selection as a Boolean array. None stays None."""
    if mask is None:
        return None
    array = _as_array(name, mask)
    if array.dtype != bool:
        raise InputError(f"`{name}` must hold True and False, not {array.dtype}.")
    return jnp.asarray(array)


def check_shares(name: str, shares: Array, axes: tuple[str, ...]) -> Array:
    """Return `shares`, or raise unless they sum to 1 along the last axis."""
    shares = check_counts(name, shares, axes)
    totals = shares.sum(-1) if is_traced(shares) else np.asarray(shares).sum(-1)
    message = f"`{name}` must sum to 1 for each {axes[-2]}"
    return require(shares, totals, lambda x: abs(x - 1) <= SUM_TOLERANCE, message, axes[:-1])
