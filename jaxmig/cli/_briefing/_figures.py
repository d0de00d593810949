"""A subject's figures, each with its title, unit, key, source, text alternative and table."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd
from matplotlib.axes import Axes

from ... import plot
from ._about import Sources
from ._names import UNKNOWN
from ._paths import MOVES, Paths, by_birthplace
from ._words import INTERVAL, is_closed, rounded, shown, trend

_MEASURES = {
    "population": ("Population", "Persons"),
    "working_age": ("Working ages", "Persons aged 15 to 64"),
    "support_ratio": ("Support ratio", "Persons aged 15 to 64 for each of 65 or more"),
    "foreign_born_share": ("Foreign-born share", "Percent of the population"),
    "immigrants": ("Immigration", "Persons a year"),
    "emigrants": ("Emigration", "Persons a year"),
    "net_migration": ("Net migration", "Arrivals less departures, persons a year"),
    "admissions": ("Admissions", "Immigrants other than returning natives, persons a year"),
}
_GROUPS, _BARS = 10, 8


@dataclass(frozen=True)
class Figure:
    title: str
    unit: str
    chart: Axes
    alternative: str
    table: pd.DataFrame
    """Of texts. The index and its name are the first column."""
    source: str
    key: Mapping[str, str] = field(default_factory=dict)
    """Words for each kind of line, by the name of its style."""


def _cells(table: pd.DataFrame, heading: str, measure: str = "") -> pd.DataFrame:
    form = "{:z,.2f}" if measure in ("support_ratio", "foreign_born_share") else "{:z,.0f}"
    cells = table.map(lambda value: "" if pd.isna(value) else form.format(value))
    return cells.rename_axis(heading)


def _when(values: pd.Series) -> pd.Series:
    """A path under labels that sort by time, whether of years or of periods."""
    if isinstance(values.index, pd.IntervalIndex):
        return values.set_axis([f"{period.left}–{period.right}" for period in values.index])
    return values.set_axis(values.index.astype(str))


def _case_names(paths: Paths) -> dict[str, str]:
    if paths.study.has_policy:
        return {"baseline": "Without the policy", "policy": "With the policy"}
    return {"baseline": "Projection"}


def _described(paths: Paths, measure: str) -> str:
    said = []
    for case, name in _case_names(paths).items():
        path = paths.future(measure, case)
        assert path is not None
        if measure in MOVES:
            said.append(f"{name}: {shown(measure, path.mean())} a year on average.")
        else:
            said.append(f"{name}: it {trend(measure, path.dropna())}.")
    return " ".join(said)


def over_time(paths: Paths, measure: str, sources: Sources) -> Figure | None:
    """One measure in the past and in each case, with WPP's path beside the population."""
    futures = {case: paths.future(measure, case) for case in paths.cases}
    if any(path is None or path.isna().all() for path in futures.values()):
        return None
    if measure == "admissions" and not any(moves[measure].any() for moves in paths.moves.values()):
        return None
    start, scale = paths.study.years[0], 100 if measure == "foreign_born_share" else 1
    lines, key, credits = [], {}, []
    if (past := paths.past(measure)) is not None and (
        len(past) > 1 or (len(past) and measure in MOVES)
    ):
        lines.append(plot.Line("past", scale * past))
        key["past"] = f"Until {start}"
        has_net = "past_moves" in paths.study and "net_migration" in paths.study["past_moves"]
        credits.append(f"{sources.of_the_past(measure, has_net)}, until {start};")
    theirs = paths.reference.get("population") if measure == "population" else None
    if theirs is not None and (theirs.index > start).any():
        lines.append(plot.Line("reference", theirs[theirs.index >= start]))
        key["reference"] = sources.reference
        credits = [f"{sources.demography}, until {start} and dotted;"]
    for case, name in _case_names(paths).items():
        band, path = paths.band(measure, case), futures[case]
        assert path is not None
        lines.append(plot.Line(case, scale * path, None if band is None else scale * band))
        key[case] = name
    columns = {}
    for line in lines:
        name = key.pop(line.kind)
        columns[name] = _when(line.values)
        if line.band is None:
            key[line.kind] = name
        else:
            key[f"{line.kind} banded"] = name
            columns |= {f"{name}, {end}": _when(path) for end, path in line.band.items()}
    title, unit = _MEASURES[measure]
    if not paths.study.of_countries:
        title = {"immigrants": "Arrivals", "emigrants": "Departures"}.get(measure, title)
    if measure == "immigrants" and is_closed(paths):
        title = "Moves between " + ("countries" if paths.study.of_countries else "regions")
    if measure == "admissions" and "returning" not in paths.moves["baseline"]:
        unit = "Persons a year"
    if measure == "admissions" and paths.study.open_to_abroad:
        unit = "Persons from abroad a year"
    if any(line.band is not None for line in lines):
        unit += f", with {INTERVAL}s"
    since = start if measure == "admissions" else paths.since
    from_zero = measure in (*MOVES, "foreign_born_share", "support_ratio")
    table = pd.DataFrame(columns).sort_index()
    return Figure(
        title,
        unit,
        plot.paths_chart(lines, since, start, from_zero=from_zero),
        _described(paths, measure),
        _cells(table, "Period" if measure in MOVES else "Year", measure),
        " ".join([*credits, sources.projection]),
        key,
    )


def past_and_future(paths: Paths, sources: Sources) -> list[Figure | None]:
    measures = [name for name in _MEASURES if name != "admissions"]
    if is_closed(paths):
        measures = [name for name in measures if name not in ("emigrants", "net_migration")]
    if not any(moves[["immigrants", "emigrants"]].any(axis=None) for moves in paths.moves.values()):
        measures = [name for name in measures if name not in MOVES]
    return [over_time(paths, measure, sources) for measure in measures]


def birthplaces(paths: Paths, sources: Sources) -> Figure | None:
    """The groups that are the largest at some time, under any policy."""
    study, start = paths.study, paths.study.years[0]
    table = "what_if_stocks" if study.has_policy else "stocks"
    rows = study.rows(table, "dest", paths.subject.members) if study.by_birthplace else None
    if rows is None:
        return None
    past = paths.past_stocks.loc[paths.past_stocks.index < start]
    stocks = pd.concat([part for part in (past, by_birthplace(rows)) if len(part)]).fillna(0)
    # A group that is large today is named, even if others outgrow it or were once larger.
    known = stocks.drop(columns=UNKNOWN, errors="ignore")
    shares = known.div(known.max(axis=1), axis=0).fillna(0)
    weights = shares.reindex([start]).fillna(0).iloc[0] + shares.max()
    named = stocks[weights[known.max() >= 0.5].nlargest(_GROUPS).index]
    if named.empty:
        return None
    rest = stocks.filter([UNKNOWN]).rename(columns=study.name)
    rest.insert(0, "All others", known.drop(columns=named.columns).sum(axis=1))
    named = named.rename(columns=study.name)
    last = named.iloc[-1].nlargest(3)
    largest = ", ".join(f"{name} ({rounded(size)})" for name, size in last.items())
    credit = f"{sources.stocks}, before {start}; " * bool(len(past))
    return Figure(
        "The largest groups of foreign-born",
        "Persons, by known birthplace" + ", with the policy" * study.has_policy,
        plot.groups_chart(named, start),
        f"The largest of them in {study.years[-1]}: {largest}.",
        _cells(pd.concat([named, rest], axis=1).T, "Birthplace"),
        credit + sources.projection,
    )


def _by_age(paths: Paths, table: str, column: str, year: int) -> pd.DataFrame | None:
    if (rows := paths.study.rows(table, "region", paths.subject.members)) is None:
        return None
    rows = rows.loc[rows["year"] == year]
    return rows.groupby(["age", "sex"], observed=True)[column].sum().unstack()


def pyramid(paths: Paths, sources: Sources) -> Figure | None:
    study, (start, end) = paths.study, (paths.study.years[0], paths.study.years[-1])
    table, column, foreign_column = "population", "population", "foreign_born"
    if study.has_policy:
        table, column, foreign_column = "what_if_population", "what_if", "foreign_born_what_if"
    people, outline = (_by_age(paths, table, column, year) for year in (end, start))
    if people is None or outline is None or len(people) < 2:
        return None
    foreign = _by_age(paths, "foreign_born", foreign_column, end)
    key = {"everybody": f"Everybody in {end}", "outline": f"Everybody in {start}"}
    parts = {f"in {start}": outline, f"in {end}": people}
    if foreign is not None:
        key = key | {"everybody": f"Native-born in {end}", "foreign": f"Foreign-born in {end}"}
        parts[f"in {end}, foreign-born"] = foreign
    ages = people.index.to_numpy()
    width = ages[1] - ages[0]
    groups = [f"{age}–{age + width - 1}" if width > 1 else str(age) for age in ages[:-1]]
    groups.append(f"{ages[-1]}+")
    sexes = {"male": "Males", "female": "Females"}
    cells = {f"{who} {when}": x[sex] for when, x in parts.items() for sex, who in sexes.items()}
    then, now = (groups[x.sum(axis=1).to_numpy().argmax()] for x in (people, outline))
    return Figure(
        f"Ages in {end}",
        f"Persons in each {width}-year age group" + ", with the policy" * study.has_policy,
        plot.ages_chart(people, foreign, outline),
        f"The largest age group is {then} in {end}, and {now} in {start}.",
        _cells(pd.DataFrame(cells).set_axis(groups), "Age"),
        sources.projection,
        key,
    )


def _changes(
    paths: Paths, table: pd.DataFrame, title: str, unit: str, source: str
) -> Figure | None:
    """Bars of the largest figures of a table's first column."""
    sizes = table.iloc[:, 0].abs()
    table = table.loc[sizes[sizes >= 0.5].nlargest(_BARS).index]
    if table.empty:
        return None
    table = table.set_axis([paths.study.name(label) for label in table.index])
    changes = table.iloc[:, 0]
    largest = ", ".join(f"{name} ({rounded(size)})" for name, size in changes.head(3).items())
    chart, cells = plot.changes_chart(changes), _cells(table, "Place")
    return Figure(title, unit, chart, f"The largest changes: {largest}.", cells, source)


def corridors(paths: Paths, sources: Sources) -> Figure | None:
    """Whose arrivals change, or where the departures do if those change more."""
    study, members, found = paths.study, paths.subject.members, []
    for here, there in (("dest", "orig"), ("orig", "dest")):
        if (rows := study.rows("what_if_flows", here, members)) is None:
            continue
        if not is_closed(paths):
            rows = rows.loc[~rows[there].isin(members)]
        sums = rows.groupby(there, observed=True)[["change", "turned_away"]].sum()
        found.append((sums["change"].abs().sum(), there, sums))
    if not found:
        return None
    _, there, sums = max(found, key=lambda each: each[0])
    if there == "dest":
        title, what = "Where residents go, or no longer go", "departures, by destination"
    elif sums["change"].sum() > 0:
        title = "Who is recruited" if study.recruits else "Where more people come from"
        what = "arrivals, by country of departure"
    else:
        title = "Who is turned away" if sums["turned_away"].sum() >= 1 else "Who no longer comes"
        what = "arrivals, by country of departure"
    if not study.of_countries:
        what = what.replace("country", "region")
    unit = f"Change in {what}, persons in all of {study.years[0]}–{study.years[-1]}"
    sums = sums.set_axis(["Change in moves", "Refusals with the policy"], axis=1)
    return _changes(paths, sums, title, unit, sources.projection)


def others(paths: Paths, sources: Sources) -> Figure | None:
    study, end = paths.study, paths.study.years[-1]
    rows, whole = study["what_if"], len(paths.subject.members) == len(study.regions)
    rows = rows.loc[(rows["year"] == end) & (rows["kind"] == "region")].set_index("region")
    rows = rows if whole else rows.loc[~rows.index.isin(paths.subject.members)]
    columns = {
        "population_change": "Change in population",
        "working_age_change": "Change in ages 15 to 64",
    }
    kind = "countries" if study.of_countries else "regions"
    other = "" if whole or not paths.subject.members else "other "
    title, unit = f"The {other}{kind} most affected", f"Change in population in {end}, persons"
    return _changes(
        paths, rows[list(columns)].rename(columns=columns), title, unit, sources.projection
    )


def targets(paths: Paths) -> pd.DataFrame | None:
    """The subject's targets, with their prices."""
    labels = (*paths.subject.members, str(paths.subject.label))
    if (rows := paths.study.rows("targets", "region", labels)) is None:
        return None
    lines = []
    for row in rows.to_dict("records"):
        measure, unit, step = row["measure"], "1 person", 1.0
        if measure == "net":
            measure, unit = "net_migration", "1 person a year"
        elif measure == "support_ratio":
            unit, step = "0.01", 0.01
        elif measure == "foreign_born_share":
            unit, step = "0.1 of a percentage point", 0.001
        form = {"support_ratio": "{:.2f}", "foreign_born_share": "{:.2%}"}.get(measure, "{:z,.0f}")
        price = row["price"] * step
        line = {
            "Year": row["year"],
            "Place": paths.study.name(row["region"]),
            "Measure": _MEASURES.get(measure, [measure])[0],
            "Target": form.format(row["target"]),
            "Reached": form.format(row["reached"]),
            "Price": f"{price:z,.{0 if abs(price) >= 100 else 2}f} for {unit}",
        }
        lines.append(line | ({"Met in replicates": f"{row['met']:.0%}"} if "met" in row else {}))
    return pd.DataFrame(lines).set_index("Year")
