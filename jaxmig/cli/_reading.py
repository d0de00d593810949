"""The options that say how to read a file, shared by every command."""

import functools
import inspect
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._axes import SEXES
from .._errors import InputError, listed, wording
from ._notes import with_notes

if TYPE_CHECKING:
    import xarray as xr

_ROLES = (
    "origin destination label year end sex age value population births deaths migrants rate lat lon"
)
_ALIASES = {"region": "label", "orig": "origin", "dest": "destination", "exposure": "population"}
_OPTIONS = {
    "encoding": ("NAME", "Code page of files that are not Unicode, such as cp1250."),
    "decimal": ("MARK", "Decimal mark, . or , where a number such as 1.234 could be either."),
    "delimiter": ("CHAR", "What separates the fields, such as ; or tab."),
    "sheet": (
        "NAME",
        "Sheet of a workbook. Like the options below it is for the main file; write FILE:VALUE "
        "for another, as in --sheet quotas.xlsx:2030.",
    ),
    "header_row": ("N", "Row of the headings, from 1; or their rows, as in 3-4."),
    "orientation": ("WAY", "origin-rows or destination-rows, for a square table."),
    "column": ("[ROLE=]NAME", "Column of the values, or of a role, as in origin=from_area."),
    "where": ("COLUMN=VALUE", "Keep only these rows, as in sex=female."),
    "sum_over": ("COLUMN", "Add up the rows that differ only in this column."),
}
_FOR_EVERY_FILE = ("encoding", "decimal")
_CHOICES = {"decimal": (".", ","), "orientation": ("origin-rows", "destination-rows")}
_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".rda", ".rdata")
_ADVICE = re.compile(r"(--(?:sheet|delimiter|header-row|orientation|column|where|sum-over))\b")


@dataclass
class Reading:
    """The reading options of one command, to be handed to the readers of `jaxmig.io`."""

    given: dict[str, list[str]] = field(default_factory=dict)
    keep_labels: bool = False
    files: list[Path] = field(default_factory=list)
    inputs: list[Path] = field(default_factory=list)
    _main: Path | None = None
    _at_main: bool = False
    _sexes: set[str] = field(default_factory=set)

    def main(self, path: Path | str) -> dict[str, Any]:
        """The options for the command's main file."""
        return self._options(Path(path), main=True)

    def other(self, path: Path | str) -> dict[str, Any]:
        """The options for any other file."""
        return self._options(Path(path), main=False)

    def by_age(self, paths: Sequence[Path], name: str, *, main: bool = False) -> "xr.DataArray":
        """A population or its rates, from one file or several. Read the population first."""
        from .. import io

        files: list[Any] = [(path, self._options(Path(path), main=main)) for path in paths]
        found = io.read_by_age_files(files, name)
        sexes = set(found["sex"].values.tolist()) if "sex" in found.dims else {"both"}
        if name == "population":
            self._sexes = {sex for sex in SEXES if sexes & {sex, "both"}}
        elif name != "fertility" and "both" not in sexes and (lacking := self._sexes - sexes):
            own, other = ("women", "men") if lacking == {"male"} else ("men", "women")
            option = "--mortality" if name == "death_rate" else f"--{name}"
            raise InputError(
                f"{listed(paths)} has only the rates of {own}, but the population has {other} too. "
                f"Give the {other}'s ({lacking.pop()}) as well, with a second {option} FILE."
            )
        return found

    def check(self) -> None:
        """Refuse an option that is wrong for any file, before the first is read."""
        for name, texts in self.given.items():
            for text in texts:
                _add({}, name, self._scoped(text, Path())[1])

    def advise(self, message: str) -> str:
        """A message that names an option, with how to aim that at a file other than the main."""
        message, start, command = message.partition(" To see how it is understood")
        return self._aimed(message) + start + command

    def _aimed(self, message: str) -> str:
        option = _ADVICE.search(message)
        for path in self.inputs:
            other = path != self._main or (self.files.count(path) > 1 and not self._at_main)
            about = other and message.startswith((f"{path} ", f"{path},"))
            if option and about and f"{option[1]} {path}:" not in message:
                if (example := f"as in {option[1]} ") in message and '"' not in message:
                    return message.replace(example, f"{example}{path.name}:")
                return f"{message} For this file, write {option[1]} {path.name}:VALUE."
        return message

    def _scoped(self, text: str, path: Path) -> tuple[Path | None, str]:
        for file in [path, *self.files]:
            for name in (str(file), f"./{file}", file.name):
                if text.startswith(f"{name}:"):
                    return file, text[len(name) + 1 :]
        return None, text

    def _options(self, path: Path, *, main: bool) -> dict[str, Any]:
        self.inputs.append(path)
        self._at_main = main
        if main:
            self._main = path
        # Where the main file has no sheets, --sheet can only be meant for another.
        has_sheets = self._main is None or self._main.suffix.lower() in _WORKBOOKS
        shared = _FOR_EVERY_FILE if has_sheets else (*_FOR_EVERY_FILE, "sheet")
        options: dict[str, Any] = {"countries": False} if self.keep_labels and main else {}
        for name, texts in self.given.items():
            # An option that names this file comes last, and so wins.
            scoped = sorted((self._scoped(text, path) for text in texts), key=lambda s: bool(s[0]))
            # Where the main file is given twice, FILE:VALUE is for its other use. It serves both
            # if the main use has no value of its own, but never makes one column of two.
            twice = main and self.files.count(path) > 1
            plain = any(file is None for file, _ in scoped)
            for file, value in scoped:
                if twice and file and (plain or (name == "column" and "=" not in value)):
                    continue
                if file == path or (file is None and (main or name in shared)):
                    _add(options, name, value)
        return options


def _add(options: dict[str, Any], name: str, value: str) -> None:
    key, equals, rest = value.partition("=")
    if name == "where":
        if not equals:
            raise InputError(f"--where takes COLUMN=VALUE, such as sex=female, not {value!r}.")
        options.setdefault("where", {}).setdefault(key, []).append(rest)
    elif name == "column" and equals and (role := _ALIASES.get(key, key)) in _ROLES.split():
        options.setdefault("columns", {})[role] = rest
    elif name == "sum_over":
        options.setdefault(name, []).append(value)
    elif name == "header_row":
        rows = numbers_of("--header-row", value)
        options[name] = rows if len(rows) > 1 else rows[0]
    else:
        if name in _CHOICES:
            check_choice(f"--{name}", value, _CHOICES[name])
        options[name] = value


def numbers_of(option: str, text: str) -> list[int]:
    """The numbers in a list such as 3, 3-5 or 1,3."""
    if not re.fullmatch(r"\d{1,4}(-\d{1,4})?(,\d{1,4}(-\d{1,4})?)*|\d+", text):
        raise InputError(f"{option} takes a number, or several as in 3-4 or 1,3, not {text!r}.")
    spans = [sorted(map(int, part.split("-"))) for part in text.split(",")]
    return [number for span in spans for number in range(span[0], span[-1] + 1)]


def check_choice(option: str, value: str | None, choices: Sequence[str]) -> None:
    """Refuse a value that an option cannot have."""
    if value is not None and value not in choices:
        raise InputError(f"{option} is {value!r}; choose from {listed(map(repr, choices))}.")


def check_inputs(*paths: Path | None) -> None:
    """Refuse a file that is not there, before the others are read."""
    for path in paths:
        if path and not path.expanduser().exists():
            raise InputError(f"Cannot read {path}: No such file or directory.")


def _parameter(name: str, kind: Any, default: Any, **option: Any) -> inspect.Parameter:
    annotation = Annotated[kind, typer.Option(f"--{name.replace('_', '-')}", **option)]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
    )


def with_reading(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the reading options, which reach it as its parameter `reading`.

    It shows its notes too, as by `with_notes`.
    """
    own = inspect.signature(command, eval_str=True).parameters
    parameters = [parameter for name, parameter in own.items() if name != "reading"]
    parameters += [
        _parameter(name, list[str] | None, None, metavar=metavar, help=text)
        for name, (metavar, text) in _OPTIONS.items()
    ]
    keep = "Keep labels as written, rather than turn countries into codes."
    parameters.append(_parameter("keep_labels", bool, False, help=keep))

    @functools.wraps(command)
    def wrapper(*arguments: Any, **options: Any) -> None:
        given = {name: options.pop(name, None) or [] for name in _OPTIONS}
        values = [*arguments, *options.values()]
        values += [item for value in values if isinstance(value, list) for item in value]
        files = [value for value in values if isinstance(value, Path)]
        files += [Path(text) for text in values if isinstance(text, str) and os.path.isfile(text)]
        reading = Reading(given, options.pop("keep_labels", False), files)
        reading.check()
        try:
            with wording({"`merge`": "--merge"}):
                command(*arguments, **options, reading=reading)
        except InputError as error:
            error.args = (reading.advise(str(error)),)
            raise

    vars(wrapper)["__signature__"] = inspect.Signature(parameters)
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_notes(wrapper)
