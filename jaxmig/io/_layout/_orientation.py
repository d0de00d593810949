"""Which side of a wide table holds the origins, as far as its own words say."""

import re
from collections.abc import Sequence

from .._countries import fold

_EARLIER = r"(previous|last|former) residence|residence .{0,15}\b(ago|earlier|before)"
_WORDS = {
    "origin": r"\b(origins?|orig|from|birth|birthplace|sending|outla)\b",
    "destination": r"\b(destinations?|dest|to|residence|receiving|inla)\b",
}
_OTHER = {"origin": "destination", "destination": "origin"}
_LINK = r":? ?(in |are |is |by |= )?(the )?"


def _plain(text: str) -> str:
    return re.sub(_EARLIER, "origin", fold(text).replace("_", " "))


def sides(text: str) -> list[str]:
    """The sides that a text names, in its order."""
    text = _plain(text)
    found = {side: m.start() for side, words in _WORDS.items() if (m := re.search(words, text))}
    return sorted(found, key=found.__getitem__)


def _stated(text: str) -> str | None:
    """The side of the rows, from words such as "origins in columns" or "destination ↓"."""
    text = _plain(text)
    named = "|".join(f"(?P<{side}>{words})" for side, words in _WORDS.items())
    way = r"(?P<down>\brows?\b|\bdown\b|↓)|\bcolumns?\b|\bacross\b"
    patterns = (rf"({named}){_LINK}\(?({way})", rf"({way}){_LINK}({named})")
    found = [m for pattern in patterns if (m := re.search(pattern, text))]
    if not found:
        return None
    first = min(found, key=lambda m: m.start())
    return "origin" if bool(first["origin"]) == bool(first["down"]) else "destination"


def side_of_rows(corner: str, beside: str, banners: Sequence[str], title: str) -> str | None:
    """Whether the rows are origins or destinations.

    Args:
        corner: The headings of the columns of labels. Of two sides, the first is down.
        beside: Text among the row labels that is none of them.
        banners: The cells above the labels of the columns.
        title: Everything above the table.
    """
    if len(down := sides(beside)) == 1:
        return down[0]
    if stated := _stated(corner):
        return stated
    down = sides(corner)
    over = sides(" ".join(text for text in banners if len(text.split()) <= 6))
    if len(over) == 1 and down != over:
        return _OTHER[over[0]]
    return down[0] if down and down != over else _stated(title)
