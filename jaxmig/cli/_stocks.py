"""The options that the commands on migrant stocks share."""

from pathlib import Path
from typing import Annotated

from .._errors import InputError
from ._common import option

DemographyOption = Annotated[
    Path | None, option("FILE", "Rows of country, year, population, births and deaths.")
]
WppOption = Annotated[
    Path | None,
    option(
        "DIR",
        "In place of --demography: a folder of the UN's World Population Prospects, as from jaxmig "
        "fetch.",
    ),
]
MergeOption = Annotated[
    list[str] | None,
    option(
        "FROM=TO",
        "Add one country into another, in the stocks and in the demography, as in XKX=SRB. Repeat "
        "it for more.",
    ),
]


def demography_path(demography: Path | None, wpp: Path | None) -> Path:
    path = demography or wpp
    if path is None or (demography and wpp):
        raise InputError("Give either --demography FILE or --wpp DIR.")
    return path


def parse_merges(texts: list[str] | None) -> dict[str, str]:
    merges: dict[str, str] = {}
    for text in texts or ():
        source, _, target = (part.strip() for part in text.partition("="))
        if not source or not target:
            raise InputError(f"--merge takes FROM=TO, such as TWN=CHN, not {text!r}.")
        if merges.setdefault(source, target) != target:
            raise InputError(f"--merge sends {source} to both {merges[source]} and {target}.")
    return merges
