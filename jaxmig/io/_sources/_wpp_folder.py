"""The variables that a job needs, from whichever files of a folder suit it."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from ..._errors import InputError, listed
from ..._notes import routine, to_check
from .._options import ReadOptions
from ._wpp_files import WppFile, inventory, period_width, sources
from ._wpp_tables import location_names, read_file
from ._wpp_years import COUNTS, from_calendar_years, from_year_end, joined, on_periods

Arrays = dict[str, xr.DataArray]


def _plan(
    files: list[WppFile], wanted: Sequence[str] | None, step: int | None
) -> tuple[dict[str, list[WppFile]], set[str], int]:
    """The files to read each variable from, the variables to do without if need be, the period."""
    offered = set().union(*(file.variables for file in files))
    events = set(wanted or ()) - {"total_population"}
    if wanted is None or not events <= offered:
        needed, spare = offered, set()
        rates = ("death_rate", "fertility", "tfr", "fertility_share")
        width = period_width(files, offered & set(rates) or offered & set(COUNTS), step or 5)
    else:
        needed, spare = set(wanted), {"sex_ratio"} if events else set()
        width = period_width(files, events or COUNTS, 1)
        if not any(f.layout == "un" and "total_population" in f.variables for f in files):
            needed.add("population")
            spare |= set(COUNTS) if width == 1 else set()
        if events and not any("deathsmale" in file.columns for file in files):
            spare |= {"population", "death_rate"} if "death_rate" in offered else set()
    # Totals are quickest added up from five-year ages.
    people = sources(files, "population", width, step or (5 if wanted else width))
    age_step = people[0].age_step if people else width
    plan = {name: sources(files, name, width, age_step) for name in sorted(needed | spare)}
    if any(file.width == width for file in plan.get("fertility", ())):
        plan["tfr"] = plan["fertility_share"] = []
    return {name: found for name, found in plan.items() if found}, spare - needed, width


def _coverage_notes(
    countries: dict[WppFile, set[int]],
    corrections: list[WppFile],
    plan: dict[str, list[WppFile]],
    names: dict[int, str],
) -> list[str]:
    """What the corrections changed, and which files lack countries that the others have."""

    def named(codes: set[int]) -> str:
        return listed(sorted(names.get(code, str(code)) for code in codes), 4)

    notes = []
    if applied := [file for file in corrections if file in countries]:
        corrected = set().union(*(countries[file] for file in applied))
        files = listed(dict.fromkeys(file.path.name for file in applied), 3)
        note = f"Took the figures for {named(corrected)} from the corrections in {files}."
        if as_they_were := [name for name, found in plan.items() if not set(found) & set(applied)]:
            lacking = listed(as_they_were).replace("_", " ")
            note = to_check(f"{note} They lack the {lacking}, which stay as first published.")
        notes.append(note)
    elif corrections:
        notes.append(f"Passed over {corrections[0].path.name}, which corrects none of the figures.")
    own = {file: codes for file, codes in countries.items() if file not in corrections}
    every = set().union(*own.values())
    # A file that is cut between two of its packed parts has no other sign of damage.
    for file, codes in own.items():
        if lacking := every - codes:
            note = f"{file.path} lacks {named(lacking)}, which the other files have."
            notes.append(to_check(f"{note} If it was cut short, delete it and fetch it again."))
    return notes


def gather(
    path: Path, wanted: Sequence[str] | None, step: int | None, options: ReadOptions
) -> tuple[Arrays, int, dict[int, str], dict[str, Any]]:
    """The variables on one calendar, the years in a period, the regions' names, and the attrs."""
    if not path.exists():
        raise InputError(f"Cannot read {path}: No such file or directory.")
    files = inventory(path)
    if not options.get("where"):
        files = [file for file in files if not file.named("othervariants")] or files
    if not files:
        raise InputError(
            f"{path} has nothing of World Population Prospects: neither the UN's CSV files (with "
            "LocID and Time), which `jaxmig fetch` downloads, nor the R packages' tables, such "
            "as popF.txt."
        )
    # A correction has a few countries only, so it cannot stand in for a file that is not there.
    whole = [file for file in files if not file.named("update")] or files
    plan, spare, width = _plan(whole, wanted, step)
    names: dict[int, str] = {}
    notes: list[str] = []
    corrections = [file for file in files if file not in whole]
    for name, chosen in plan.items():
        chosen += [new for new in corrections if any(new.corrects(old, name) for old in chosen)]
    countries: dict[WppFile, set[int]] = {}
    parts: dict[tuple[str, int], list[xr.DataArray]] = {}
    estimated: dict[str, list[int]] = {}
    used = [file for file in files if any(file in found for found in plan.values())]
    for file in used:
        mine = {name for name, found in plan.items() if file in found}
        try:
            arrays = read_file(file, options, names, notes)
        except InputError as error:
            if not mine <= spare or file in corrections:
                raise
            notes.append(f"Did without {file.path.name}: {error}")
            continue
        if arrays and file.layout == "un":
            countries[file] = {code for code in arrays[0]["region"].values.tolist() if code < 900}
        for array in (array for array in arrays if array.name in mine):
            name = str(array.name)
            # The UN's own populations are of 1 July, whatever the years between them.
            own = 0 if "population" in name and file.layout == "un" else file.width
            parts.setdefault((name, own), []).append(array)
            if file.layout != "un" and not file.named("proj"):
                estimated.setdefault(name, []).append(int(array["year"].max()))

    notes += _coverage_notes(countries, corrections, plan, names)
    january = any(file.named("1jan") for file in used)
    if january:
        notes.append(f"{path}: the populations by age are those of 1 January, not of mid-year.")
    found: Arrays = {}
    for name, own in sorted(parts):
        array = joined(parts.pop((name, own)))
        if "population" in name and own == 1:
            array = from_year_end(array)
            note = "the population of 1 July is the mean of the two of 31 December around it."
            notes.append(routine(f"{path}: {note}"))
        elif "population" not in name:
            if own == 1 and not january:
                array = from_calendar_years(array)
                note = (
                    "years run from 1 July, so each has half of the births, deaths and net "
                    "migration of each calendar year in it."
                )
                notes.append(routine(f"{path}: {note}"))
            array = on_periods(name, array, own, width)
        found[name] = joined([found[name], array]) if name in found else array
    if any(file.layout == "long" for file in used):
        names = location_names(path if path.is_dir() else path.parent) | names
    revisions = [
        int(m[1]) for file in used if (m := re.search(r"(?i)wpp_?(\d{4})", file.path.name))
    ]
    last = next(filter(None, map(estimated.get, ("population", "total_population"))), None)
    last = min(last or [max(revisions or estimated.get("births", [2020]))])
    return found, width, names, {"notes": notes, "last_estimate": last}
