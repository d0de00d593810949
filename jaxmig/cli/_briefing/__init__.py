"""A projection as one page for a reader who does not code. Importing it loads pandas."""

from ._names import place_names
from ._tables import tables_for_briefing

__all__ = ["place_names", "tables_for_briefing"]
