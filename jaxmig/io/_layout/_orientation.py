"""Which side of a table holds the origins, as far as its own words say."""

import re
from collections.abc import Sequence

from .._countries import fold
from .._words import WORDS
from ._headings import KINDS_OF_PLACE

_WORDS = {
    "origin": rf"\b(orig|from|birth|birthplace|sending|senders?|outla|{WORDS['origin']})\b",
    "destination": r"\b(dest|to|receiving|receivers?|target|inla|host|asylum"
    rf"|{WORDS['destination']})\b",
}
_OTHER = {"origin": "destination", "destination": "origin"}
_LINK = r":? ?\(?(in |are |is |by |= )?(the )?"
_PLACE = rf"(countries|(?:{KINDS_OF_PLACE})s?)"
_SIDE_IN_LABEL = re.compile(
    rf"(?:(?P<before>from|to|origin|destination|departure|arrival)(?::| [-–—])? +(?P<name>.+))"
    rf"|(?:(?P<first>.+?)(?:,| [-–—]|:| ?\() ?"
    rf"(?:{_PLACE} of )?(?P<after>origin|destination)\)?[ \d]*)",
    re.IGNORECASE,
)


def _plain(text: str) -> str:
    # A residence at an earlier date is no destination, and "Source:" begins a credit.
    text = re.sub(
        rf"\b{WORDS['origin']}\b|\bsource\b(?! ?:)", "origin", fold(text).replace("_", " ")
    )
    return " ".join(re.sub(rf"\b{_PLACE}\b( of\b)?", "", text).split())


def sides(text: str) -> list[str]:
    """The sides that a text names, in its order."""
    text = _plain(text)
    found = {side: m.start() for side, words in _WORDS.items() if (m := re.search(words, text))}
    return sorted(found, key=found.__getitem__)


def _stated(text: str) -> str | None:
    """The side of the rows, from words such as "origins in columns" or "destination ↓"."""
    text = _plain(text)
    named = "|".join(f"(?P<{side}>{words})" for side, words in _WORDS.items())
    way = r"(?P<down>\brows?\b|\bdown\b|↓)|\bcolumns?\b|\bacross\b|→"
    patterns = (rf"({named}){_LINK}\(?({way})", rf"({way}){_LINK}({named})")
    found = [m for pattern in patterns if (m := re.search(pattern, text))]
    if not found:
        return None
    first = min(found, key=lambda m: m.start())
    return "origin" if bool(first["origin"]) == bool(first["down"]) else "destination"


def bare(label: str) -> str:
    """A label without its side: "Quebec" of "Quebec, province of origin" or "From Quebec"."""
    found = _SIDE_IN_LABEL.fullmatch(label)
    return (found["name"] or found["first"]).strip() if found else label


def side_in_labels(labels: Sequence[str]) -> str | None:
    """The side that most of these labels say they are on."""
    found = filter(None, map(_SIDE_IN_LABEL.fullmatch, labels[:200]))
    said = [sides(match["before"] or match["after"])[0] for match in found]
    return said[0] if len(set(said)) == 1 and 2 * len(said) > len(labels[:200]) else None


def side_of_rows(
    corner: str, beside: str, banners: Sequence[str], title: str
) -> tuple[str | None, bool]:
    """Whether the rows are origins or destinations, and whether that is only the custom.

    Args:
        corner: The headings of the columns of labels. Of two sides, the first is down.
        beside: Text among the row labels that is none of them.
        banners: The cells above the labels of the columns.
        title: Everything above the table.
    """
    if len(down := sides(beside)) == 1:
        return down[0], False
    if stated := _stated(corner):
        return stated, False
    down = sides(corner)
    over = sides(" ".join(text for text in banners if len(text.split()) <= 6))
    if len(over) == 1 and down != over:
        return _OTHER[over[0]], False
    if len(down) == 1 and down != over:
        return down[0], False
    if len(down) == 2 and not _stated(title):
        return down[0], "\\" not in corner
    return _stated(title), False
