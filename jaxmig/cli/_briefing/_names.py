"""What places are called in a sentence."""

import re
from collections.abc import Iterable

from ... import io

UNKNOWN = "XXX"  # the birthplace of the foreign-born of whom no more is known
# ISO writes some names for an index: "Palestine, State of".
_INVERTED = re.compile(r"(.+), (?:The )?(.+ of(?: the)?|British|U\.S\.)")
_SHORT = {"COD": "DR Congo", "PSE": "Palestine", "RUS": "Russia", "VAT": "Holy See"}
_WITH_ARTICLE = re.compile(
    r".*\b(Islands|Republic|Federation|Union|Territory|States?)\b.*|United .*|Isle of .*"
    r"|Netherlands|Philippines|Bahamas|Gambia|Comoros|Maldives|(DR )?Congo|Caribbean|Holy See.*|EU"
)


def place_names(labels: Iterable[object]) -> dict[str, str]:
    """A name for each label. Only the codes of countries change, and only among countries."""
    names = {str(label): str(label) for label in labels}
    if io.are_countries(names):
        for code in filter(re.compile("[A-Z]{2,3}").fullmatch, names):
            name = _SHORT.get(code) or io.country_name(code)
            parts = _INVERTED.fullmatch(name)
            names[code] = f"{parts[2]} {parts[1]}" if parts else name
    return names | {UNKNOWN: "Unknown"}


def in_a_sentence(name: str) -> str:
    return f"the {name}" if _WITH_ARTICLE.fullmatch(name) else name


def joined(words: Iterable[str]) -> str:
    *first, last = words
    return f"{', '.join(first)} and {last}" if first else last
