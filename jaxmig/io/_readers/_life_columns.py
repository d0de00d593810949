"""The columns of a life table, of which only one holds death rates."""

import re

from ..._errors import InputError, listed
from .._layout._headings import heading_key, role_of
from .._layout._table import Table

_RATES, _DYING, _RATIOS = "death rates", "probabilities of dying", "survival ratios"
# What a column holds: its symbol, and the words for it. The first that fits a heading counts.
_KINDS = {
    "probabilities of surviving": ("p", r"prob\w*surviv|surviv\w*prob|probsurv"),
    _DYING: ("q", r"prob|quotient|wahrscheinlich"),
    _RATIOS: ("s", r"surviv\w*(ratio|rate)|^survival$"),
    _RATES: ("m", r"(death|mortality)_?rate|^asdr$|^deathrate$"),
    "survivors or years lived": ("lt", r"survivors|surviving|years_lived"),
    "life expectancies": ("e", r"expecta"),
    "numbers of deaths": ("d", r"^(number_(of_)?)?(deaths|dying)"),
    "years lived by those who die": ("a", r"average_\w*years"),
}
_WANTED = {"death_rate": _RATES, "survival": _RATIOS}
_REMEDIES = {
    "death_rate": "Give the life table's column mx, the deaths for each person-year.",
    "survival": "Give the share of each cohort that survives, by its age at the end of the period, "
    "or give the life table's column mx as the mortality.",
}
_FROM_DYING = (
    " For an age group of n years, mx is about -log(1 - qx) / n; for the open group it is 1 / ex."
)


def _holds(heading: str) -> str | None:
    """What a heading such as nqx, 5q0, q(x,n) or "Probability of dying" stands for."""
    key = heading_key(heading)
    symbol = re.search(r"(?:^|_)(?:n|\d+)?_?([a-z])_?x(?:_n)?(?:_|$)", key)
    symbol = symbol or re.fullmatch(r"(?:n|\d+)?([mq])", key)
    by_symbol = (kind for kind, (own, _) in _KINDS.items() if symbol and symbol[1] in own)
    by_words = (kind for kind, (_, words) in _KINDS.items() if re.search(words, key))
    return next(by_symbol, None) or next(by_words, None)


def life_column(table: Table, name: str) -> int | None:
    """The column of a "death_rate" or of "survival", if the headings or the options say which.

    The life table's other columns are taken out of `table`. If there are only those, it is refused.
    """
    source, headings, wanted = table.grid.source, table.headings, _WANTED[name]
    figures = table.free({"age": table.find("age")}, numeric=True)
    kinds = {i: kind for i in figures if (kind := _holds(headings[i]))}
    if asked := table.options.get("column"):
        fitting = [table.require(asked)]
    elif name == "survival" and set(kinds.values()) - {_RATIOS}:
        fitting = []  # A life table's own ratios go by the age at the start.
    else:
        fitting = [i for i in kinds if kinds[i] == wanted]
        plain = [i for i in figures if i not in kinds and role_of(headings[i]) == "rate"]
        fitting = fitting or plain * bool(kinds)
    if len(fitting) > 1:
        raise InputError(
            f"{source} has several columns of {wanted}: {listed(headings[i] for i in fitting)}. "
            "Choose one with --column."
        )
    if not kinds:
        return next(iter(fitting), None)
    if not fitting or kinds.get(fitting[0], wanted) != wanted:
        wrong = fitting or [i for i in kinds if kinds[i] != wanted]
        raise InputError(
            f"{source} has {listed((f'{kinds[i]} ({headings[i]})' for i in wrong), 3)}, where "
            f"{wanted} are needed. {_REMEDIES[name]}"
            + _FROM_DYING
            * any(kinds[i] == _DYING for i in wrong)
        )
    others = set(figures if len(kinds) > 1 else kinds) - set(fitting)
    table.columns = [i for i in table.columns if i not in others]
    if others and not asked:
        table.grid.note(f"took the {wanted} from the column {headings[fitting[0]]}.")
    return fitting[0]
