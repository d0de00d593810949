"""The rules of a quota that `jaxmig quota` and `jaxmig simulate` share."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from .._errors import InputError
from ._common import option
from ._reading import Reading

WORDS = {
    "`returns`": "--returns",
    "`exempt_returns=True`": "--exempt-returns",
    "`blocs`": "--blocs",
}
TELL_RETURNS = ("type", "birthplace")

DiversionOption = Annotated[
    float | None,
    option("SHARE", "The share of those turned away who go elsewhere, from 0 to 1. Default: 0."),
]
ExemptOption = Annotated[
    bool | None,
    typer.Option(
        "--exempt-returns/--count-returns",
        help="Whether natives may return without a place. Default: exempt if FLOWS is by "
        "birthplace or type of move, or with --returns.",
        show_default=False,
    ),
]
ReturnsOption = Annotated[
    str | None,
    option(
        "SHARE|FILE",
        "The share of the movers who return to their country of birth: a number, rows of "
        "orig,dest,share, or other flows by birthplace or type of move.",
    ),
]


def lottery_rules(rounds: str | None, must_move: bool, diversion: float | None) -> dict[str, Any]:
    """The lottery's options, as the labelled verbs take them."""
    if rounds is not None and not re.fullmatch(r"all|0*[1-9][0-9]*", rounds):
        raise InputError(f"--rounds takes a number from 1, or all, not {rounds!r}.")
    if diversion is not None and not 0 <= diversion <= 1:
        raise InputError(f"--diversion is a share from 0 to 1, such as 0.3, not {diversion:g}.")
    if must_move and diversion is not None:
        raise InputError("Give --diversion or --must-move, which is a diversion of 1.")
    if must_move and rounds in (None, "1"):
        raise InputError("--must-move needs --rounds above 1. Add --rounds 2, or --rounds all.")
    count = None if rounds == "all" else int(rounds or 1)
    return {"rounds": count, "may_stay": not must_move, "diversion": diversion}


def return_rules(exempt: bool | None, returns: str | None, reading: Reading) -> dict[str, Any]:
    """The options about returning natives, with the file of `--returns` read."""
    from .. import io

    try:
        given = None if returns is None else float(returns)
    except ValueError:
        path = Path(str(returns))
        given = io.read_flows(path, keep=TELL_RETURNS, **reading.other(path))
    return {"exempt_returns": exempt, "returns": given}
