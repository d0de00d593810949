"""The command `jaxmig report`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from .._errors import InputError
from ._common import option
from ._notes import with_notes


@with_notes
def report(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="The folder that jaxmig project has written.")
    ],
    out: Annotated[Path, option("FILE", "Where to write the page, such as germany.html.")],
    more: Annotated[list[str] | None, typer.Argument(hidden=True, metavar="")] = None,
    of: Annotated[
        list[str] | None,
        option(
            "REGION...",
            "Countries or regions, each shown apart. It may also be a bloc of the study, the EU, "
            "one of the UN's regions, a sum such as DEU+FRA, or all. Default: those that the "
            "policy names, or else all together.",
        ),
    ] = None,
) -> None:
    """Turn a projection into a briefing for readers who do not code.

    It is one HTML file, which needs no network and prints on A4.

    \b
    Examples:
      jaxmig report results --out briefing.html
      jaxmig report results --of Germany France --out germany_france.html
    """
    if more and not of:
        raise InputError(f"Name one folder, and put --of before {more[0]} if that is a place.")
    from .. import io
    from ._briefing._page import briefing
    from ._briefing._study import Study

    study = Study.from_folder(folder.expanduser())
    try:
        page = briefing(study, [*(of or ()), *(more or ())])
    except KeyError as error:
        raise InputError(
            f"The tables in {folder} lack {error}, which jaxmig project writes."
        ) from error
    with io.outputs() as files:
        files.text(out, page)
    print(f"Wrote {out}", file=sys.stderr)
