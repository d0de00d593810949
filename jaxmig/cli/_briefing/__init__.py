"""A projection as one page for a reader who does not code.

`_tables` makes what `project` writes for it. `_study` reads a folder, `_subjects` says whom the
page is about, and `_paths` adds their figures up. `_words`, `_figures` and `_about` turn those into
the parts that `_page` sets. Only `_figures` and `_page` need matplotlib.
"""

from ._names import place_names
from ._tables import tables_for_briefing

__all__ = ["place_names", "tables_for_briefing"]
