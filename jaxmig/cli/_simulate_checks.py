"""What `jaxmig simulate` refuses before it reads or draws anything."""

import math
from typing import Any

from .._errors import InputError


def refuse(condition: bool, reason: str, **options: Any) -> None:
    """Under this condition, none of the options may be given."""
    given = [name for name, value in options.items() if value is not None and value is not False]
    if condition and given:
        raise InputError(f"--{given[0].replace('_', '-')} {reason}.")


def check_numbers(seed: int, diaspora: float | None, **counts: int | None) -> None:
    """The options that take a number; the `counts` start from 1."""
    for name, count in counts.items():
        if count is not None and count < 1:
            raise InputError(f"--{name.replace('_', '-')} is {count}, but must be at least 1.")
    if not 0 <= seed < 2**32:
        raise InputError(f"The seed is {seed}, but --seed must be from 0 to {2**32 - 1}.")
    if diaspora is not None and not math.isfinite(diaspora):
        raise InputError(f"--diaspora is {diaspora}, but must be finite.")


def check_dates(born: str | None, end_date: str | None) -> None:
    """The date or year of birth, and the end of observation."""
    import numpy as np

    if born is not None and born.isdecimal():
        if not 1 <= int(born) <= 9000:
            raise InputError(f"--born is {born}; give a year such as 1997, or a date.")
        born = None
    for flag, text in (("--born", born), ("--end-date", end_date)):
        try:
            if text is not None and np.isnat(np.datetime64(text, "D")):
                raise ValueError(text)
        except ValueError as error:
            raise InputError(f"{flag} must be a date such as 1997-02-16, not {text!r}.") from error
