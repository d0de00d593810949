"""What the estimator accepts, and its account of why an estimate failed."""

from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks import check_counts, is_traced, require
from .._errors import ConvergenceError, InfeasibleError, InputError, label, worded
from .._numerics import off_diagonal
from ..scaling import OUTSIDE, UnfillableError, ipf, name_entries
from ._account import Account
from ._closing import fit_jointly
from ._methods import FITTED, pools

OPEN_BALANCE = 'balance="open"'
MESSAGES = [
    "The stocks, births, deaths or offset hold a NaN or a negative or infinite value, or the "
    "weight is not between 0 and 1, or more are born or die than live in a place." + OUTSIDE,
    'The stocks cannot be balanced without a negative cell. Use balance="open".' + OUTSIDE,
    "A birthplace's table was not fitted: the offset's zeros may leave its movers no way, or the "
    "offset may be too uneven." + OUTSIDE,
]


class Inputs(NamedTuple):
    start: Array
    end: Array
    births: Any
    deaths: Any
    offset: Array | None
    weight: Any

    @staticmethod
    def axes() -> dict[str, tuple[str, ...]]:
        stocks, places = ("birthplace", "residence"), ("residence",)
        axes = (stocks, stocks, places, places, ("origin", "destination"), stocks)
        return dict(zip(Inputs._fields, axes, strict=True))

    def broadcast(self, batch: tuple[int, ...]) -> "Inputs":
        """Every array for each member, with zeros for births and deaths that were not given."""

        def full(name: str, array: Array | None) -> Any:
            if array is None and name == "offset":
                return None
            array = jnp.zeros((), self.start.dtype) if array is None else array
            own = self.start.shape[-1:] * len(self.axes()[name])
            if name == "weight":  # mostly one number, which is then checked only once
                own = (1, 1, *array.shape)[-2:]
            return jnp.broadcast_to(array, batch + own)

        return Inputs(*map(full, self._fields, self))


def usable_offset(offset: Array, method: str) -> Array:
    """Under `minimum` the diagonal has no effect, so it may be anything, such as 1 / 0."""
    if method != "minimum":
        return offset
    others = off_diagonal(offset)
    return others + jnp.eye(len(offset), dtype=offset.dtype) * jax.lax.stop_gradient(others.max())


def valid(given: Inputs, method: str) -> Array:
    offsets = () if given.offset is None else (usable_offset(given.offset, method),)
    fine = jnp.all((given.weight >= 0) & (given.weight <= 1))
    for counts in (*given[:4], *offsets):
        fine &= jnp.all((counts >= 0) & (counts < jnp.inf))
    if method in FITTED:
        fine &= jnp.all((given.deaths <= given.start.sum(0)) & (given.births <= given.end.sum(0)))
    return fine


def _check_values(given: Inputs, method: str) -> None:
    axes = Inputs.axes()
    for name in ("start", "end", "births", "deaths"):
        check_counts(name, getattr(given, name), axes[name])
    if given.offset is not None:
        check_counts("offset", off_diagonal(given.offset), axes["offset"])
        require(
            None,
            jnp.diag(usable_offset(given.offset, method)),
            lambda x: (x >= 0) & (x < np.inf),
            f"The diagonal of `offset` is the pull of staying, and for {method} it must be finite "
            "and not negative (give each region a distance to itself)",
            ["origin"],
        )
    message = "`weight` must lie between 0 and 1"
    require(None, given.weight, lambda x: (x >= 0) & (x <= 1), message, axes["weight"])
    if method not in FITTED:
        return
    for name, when in (("deaths", "start"), ("births", "end")):
        events, people = np.asarray(getattr(given, name)), np.asarray(getattr(given, when)).sum(0)
        for j in np.flatnonzero(events > people)[:1]:
            raise InputError(
                f"Residence {label('residence', int(j))} has {events[j]:,.10g} {name}, but only "
                f"{people[j]:,.10g} people at the {when}. Check the units, and that the natives "
                "are on the diagonal."
            )


def _explain_balance(account: Account, balance: str) -> NoReturn:
    if balance == "open_2012":
        negative = np.argwhere(np.minimum(account.start, account.end) < 0)
        gaps = np.abs(np.asarray(account.start - account.end).sum(1))
        cause = f"leave birthplace {label('birthplace', int(gaps.argmax()))} unbalanced"
        if len(negative):
            k, j = map(int, negative[0])
            cause = (
                f"make {len(negative):,} cells negative, first that of birthplace "
                f"{label('birthplace', k)} in residence {label('residence', j)}"
            )
        raise InfeasibleError(f'balance="open_2012" would {cause}. Use balance="open".')
    remedy = (
        "Check the births and deaths, and that the natives are on the diagonal; or use "
        f"{worded(OPEN_BALANCE)}."
    )
    size = len(account.start)
    try:
        fit_jointly(jnp.stack([account.start, account.end]))
    except UnfillableError as error:
        born = error.members[error.members // size == 1] - size
        who = name_entries(["birthplace"], (size,), born) if len(born) else "the birthplaces"
        raise InfeasibleError(
            "The closed balance has no solution: with the zeros of the two stock tables, the "
            f"totals of {who} cannot be made equal, by {error.needed} persons. {remedy}"
        ) from None
    except (InputError, ConvergenceError):
        pass
    raise ConvergenceError(f"The closed balance did not converge. {remedy}")


def _shortfall(error: InfeasibleError) -> str:
    if not isinstance(error, UnfillableError):
        return ""
    axis, verb = (("origin", "come from"), ("destination", "go to"))[error.margin]
    places = name_entries([axis], (int(error.members.max()) + 1,), error.members)
    return (
        f": {error.needed} must {verb} {places}, but the open corridors carry at most {error.most}"
    )


def _explain_fit(given: Inputs, method: str, account: Account, fits: np.ndarray) -> NoReturn:
    assert given.offset is not None
    pool, k = map(int, np.argwhere(~fits)[0])
    offset = usable_offset(given.offset, method)
    rows, cols, _ = pools(method, account.start, account.end, given.weight, offset)
    who = f"those born in {label('birthplace', k)}"
    try:
        ipf(offset, [rows[pool, k], cols[pool, k]], rescale=True)
    except InfeasibleError as error:
        advice = "Open more corridors."
        if method != "minimum" and not np.diag(given.offset).all():
            advice = "The diagonal of `offset` is the pull of staying, so it should be positive."
        raise InfeasibleError(
            f"The zeros of `offset` leave no flows for {who}{_shortfall(error)}. {advice}"
        ) from None
    raise ConvergenceError(
        f"The fit for {who} did not converge: `offset` is too uneven. Flatten it."
    )


def diagnose(
    given: Inputs, method: str, balance: str, account: Any, failure: np.ndarray, fits: Array
) -> NoReturn:
    """Raise the error that says best why the first failed member of the batch failed."""
    member = tuple(map(int, np.argwhere(np.atleast_1d(failure))[0]))[: failure.ndim]
    given, account, fits = jax.tree.map(
        lambda x: jax.lax.stop_gradient(x)[member], (given, account, fits)
    )
    try:
        if not is_traced(given, account):
            _check_values(given, method)
            if failure[member] == 2:
                _explain_balance(account, balance)
            if failure[member] == 3:
                _explain_fit(given, method, account, np.asarray(fits))
        raise InputError(MESSAGES[failure[member] - 1])
    except (InputError, ConvergenceError) as error:
        if member:
            raise type(error)(f"In member {list(member)} of the batch: {error}") from None
        raise
