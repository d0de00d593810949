"""The tables of a projection, from its folder or from memory, as far as it has them."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from ... import io
from ..._errors import InputError
from .._destinations import RECORD
from .._record import is_unchanged, read_record
from ._names import place_names

_LABELS = "region orig dest sex kind scenario bloc name value measure data_type"


def _read(path: Path) -> pd.DataFrame:
    if path.suffix == ".parquet":
        return pd.read_parquet(path)
    # Labels such as NA and 01 must stay what they are.
    types = dict.fromkeys(_LABELS.split(), pa.dictionary(pa.int32(), pa.string()))
    frame = pyarrow.csv.read_csv(
        path,
        parse_options=pyarrow.csv.ParseOptions(newlines_in_values=True),
        convert_options=pyarrow.csv.ConvertOptions(column_types=types),
    ).to_pandas()
    for name in set(types) & set(frame):
        frame[name] = frame[name].cat.rename_categories(io.from_text)
    return frame


class Study:
    """A projection's results. Of several scenarios it shows the first."""

    def __init__(
        self,
        sources: Mapping[str, Path | pd.DataFrame],
        record: Mapping[str, Any] | None = None,
        folder: Path | None = None,
    ) -> None:
        self._sources, self.record, self.folder = sources, record, folder
        self._tables: dict[str, pd.DataFrame] = {}
        self.scenarios: list[str] = []
        self.edited: list[str] = []

    @classmethod
    def from_folder(cls, folder: Path) -> "Study":
        """Only the record's own tables count. Others may be left from another run."""
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder. Name the --out of jaxmig project.")
        paths = [path for path in folder.iterdir() if path.suffix in (".csv", ".parquet")]
        record = read_record(folder / RECORD) if (folder / RECORD).exists() else None
        if record and record["command"] != "project":
            raise InputError(
                f"{folder} holds the results of jaxmig {record['command']}. A briefing is made "
                "from those of jaxmig project."
            )
        if record:
            written = {file["path"] for file in record["outputs"]}
            paths = [path for path in paths if path.name in written]
        return cls({path.stem: path for path in paths if path.is_file()}, record, folder)

    def __contains__(self, name: str) -> bool:
        return name in self._sources

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self._tables:
            frame = self._load(name)
            if "scenario" in frame:
                self.scenarios = self.scenarios or list(frame["scenario"].unique())
                frame = frame.loc[frame["scenario"] == self.scenarios[0]]
            self._tables[name] = frame
        return self._tables[name]

    def _load(self, name: str) -> pd.DataFrame:
        if name not in self:
            raise InputError(f"{self.folder} has no {name}.csv, as jaxmig project --out writes it.")
        source = self._sources[name]
        if isinstance(source, pd.DataFrame):
            return source
        for entry in self.record["outputs"] if self.record else ():
            if entry["path"] == source.name and not is_unchanged(source, entry):
                self.edited.append(source.name)
        try:
            return _read(source)
        except ValueError as error:
            raise InputError(f"{source} is not as jaxmig project wrote it: {error}") from error

    def rows(self, name: str, column: str, labels: tuple[str, ...]) -> pd.DataFrame | None:
        """The rows of a table that have one of these labels, or None if there are none."""
        if name not in self:
            return None
        frame = self[name]
        found = frame.loc[frame[column].isin(labels)]
        return found if len(found) else None

    def facts(self, name: str) -> list[str]:
        rows = self.rows("assumptions", "name", (name,))
        return [] if rows is None else [str(value) for value in rows["value"]]

    def option(self, name: str) -> Any:
        return self.record["options"].get(name) if self.record else None

    @property
    def has_policy(self) -> bool:
        return "what_if" in self

    @property
    def by_birthplace(self) -> bool:
        return "foreign_born" in self["indicators"]

    @property
    def open_to_abroad(self) -> bool:
        return "from_abroad" in self["accounts"]

    @property
    def recruits(self) -> bool:
        """Whether the policy sets admissions, and not only ceilings or vital rates."""
        sets = any("admits" in change.lower() for change in self.facts("what_if"))
        return sets or "targets" in self or bool(self.option("intake"))

    @cached_property
    def years(self) -> list[int]:
        return sorted(self["indicators"]["year"].unique().tolist())

    @cached_property
    def regions(self) -> tuple[str, ...]:
        return tuple(self["indicators"]["region"].unique())

    @cached_property
    def of_countries(self) -> bool:
        return io.are_countries(self.regions)

    @cached_property
    def blocs(self) -> dict[str, tuple[str, ...]]:
        """Each bloc's members. A folder with no record does not name them."""
        blocs: dict[str, tuple[str, ...]] = {}
        if (rows := self.rows("what_if", "kind", ("bloc",))) is not None:
            blocs = dict.fromkeys(rows["region"].unique(), ())
        for region, bloc in (
            self["places"][["region", "bloc"]].to_numpy() if "places" in self else ()
        ):
            if bloc:
                blocs[bloc] = (*blocs.get(bloc, ()), region)
        return blocs

    @cached_property
    def _names(self) -> dict[str, str]:
        return place_names(self.regions)

    def name(self, label: str) -> str:
        if label not in self._names and self.of_countries:
            return place_names([label])[label]
        return self._names.get(label, label)
