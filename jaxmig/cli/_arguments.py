"""From the values of a command's options back to the words of a command line."""

import importlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

import typer

from .._errors import InputError
from ._results import with_results


def _function(name: str) -> Any:
    return getattr(importlib.import_module(f"._{name}", __package__), name)


def _takes_a_file(command: str, option: str) -> bool:
    kind = get_args(_function(command).__annotations__[option])[0]
    return kind in (Path, Path | None, list[Path], list[Path] | None)


def add_command(app: typer.Typer, name: str) -> None:
    """Register the function `name` of the module `_name`."""
    command = _function(name)
    # Without this, the list of commands cuts each description short.
    summary = (command.__doc__ or "").partition("\n")[0]
    app.command(name, short_help=summary)(with_results(name, command))


def click_command(name: str) -> Any:
    app = typer.Typer(add_completion=False)
    add_command(app, name)
    return typer.main.get_command(app)


def arguments_of(command: str, options: Mapping[str, Any], *, strict: bool = False) -> list[str]:
    """The words that give these options. No value can be taken for an option.

    If `strict`, an option that the command lacks, or a value of the wrong kind, is an error.
    """
    parameters = {parameter.name: parameter for parameter in click_command(command).params}
    words, positional = [], []
    for name, given in options.items():
        if (parameter := parameters.get(name)) is None:
            if strict:
                raise InputError(f"jaxmig {command} has no option {name!r}. Update jaxmig.")
            continue
        for value in given if isinstance(given, list) else [given]:
            if strict and _takes_a_file(command, name) and not isinstance(value, Path):
                raise InputError(f"The record's option {name} should name a file.")
            if parameter.param_type_name == "argument":
                positional.append(f"./{value}" if str(value).startswith("-") else str(value))
            elif parameter.is_flag:
                words += (parameter.opts if value else parameter.secondary_opts)[:1]
            elif str(value).startswith("-"):
                words.append(f"{parameter.opts[0]}={value}")
            else:
                words += [parameter.opts[0], str(value)]
    return positional + words


def typed_words(command: str, stored: Mapping[str, Any]) -> list[str]:
    """The command line of a record's options, to be typed in the record's folder."""

    def text(value: Any) -> Any:
        if isinstance(value, list):
            return [text(item) for item in value]
        return value["path"] + value.get("rest", "") if isinstance(value, dict) else value

    return ["jaxmig", command, *arguments_of(command, {k: text(v) for k, v in stored.items()})]
