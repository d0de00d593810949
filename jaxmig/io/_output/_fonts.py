"""Fonts for the labels that matplotlib's own lacks, such as Chinese ones."""

import contextlib
import logging
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

from ..._errors import listed
from ..._notes import to_check

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# matplotlib's warnings, one for each letter and each time that it is measured.
MISSING_GLYPH = r"Glyph \d+ .* missing from|Matplotlib currently does not support"


def _lacking(letters: set[str], file: str) -> set[str]:
    from matplotlib.ft2font import FT2Font

    with contextlib.suppress(OSError, RuntimeError):
        font = FT2Font(file)
        if font.scalable:
            return {letter for letter in letters if not font.get_char_index(ord(letter))}
    return letters


def _families_with(letters: set[str]) -> tuple[list[str], set[str]]:
    """Installed fonts that have these letters, and the letters that none has."""
    from matplotlib.font_manager import fontManager

    def usual_first(font: object) -> tuple[bool, bool, str]:
        about = vars(font)
        return about["weight"] != 400, "Sans" not in about["name"], about["name"]

    families = []
    for font in sorted(fontManager.ttflist, key=usual_first):
        # "Last Resort" has a box for every letter.
        if letters and font.style == "normal" and not font.name.startswith("Last Resort"):
            rest = _lacking(letters, font.fname)
            if rest != letters:
                families.append(font.name)
                letters = rest
    return families, letters


@contextlib.contextmanager
def legible(figure: "Figure") -> Iterator[None]:
    """Surrounds the saving of a figure. Its texts get fonts that have their letters, or a note."""
    from matplotlib.font_manager import findfont
    from matplotlib.text import Text

    texts = [text for text in figure.findobj(Text) if not text.get_text().isascii()]
    needs = {}
    for text in texts:
        letters = {letter for letter in text.get_text() if letter.isprintable()}
        needs[text] = _lacking(letters, findfont(text.get_fontproperties()))
    families, missing = _families_with(set().union(*needs.values()))
    for text in filter(needs.get, texts):
        text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *families])))
    if missing:
        labels = dict.fromkeys(text.get_text() for text in texts if needs[text] & missing)
        note = to_check(
            f"No installed font has the letters of {listed(labels, 3)}, so the picture shows "
            "boxes. Install one, such as Noto Sans, and delete matplotlib's cache of fonts."
        )
        logging.getLogger("jaxmig.io").warning("%s", note)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", MISSING_GLYPH)
        yield
