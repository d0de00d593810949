"""A subject's figures over time. Counts of its members add up, and ratios are those of the sums."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ._study import Study
from ._subjects import Subject

LOW, HIGH = 0.1, 0.9
MOVES = ("immigrants", "emigrants", "net_migration", "admissions")
_SUFFIXES = {"baseline": "", "policy": "_what_if"}


def _with_ratios(counts: pd.DataFrame) -> pd.DataFrame:
    counts = counts.copy()
    if {"working_age", "aged_65"} <= set(counts):
        counts["support_ratio"] = counts["working_age"] / counts["aged_65"]
    if {"foreign_born", "population"} <= set(counts):
        counts["foreign_born_share"] = counts["foreign_born"] / counts["population"]
    if {"immigrants", "emigrants"} <= set(counts) and "net_migration" not in counts:
        counts["net_migration"] = counts["immigrants"] - counts["emigrants"]
    return counts.replace([np.inf, -np.inf], np.nan)


def _of_case(rows: pd.DataFrame, names: str, case: str) -> pd.DataFrame:
    columns = {name + _SUFFIXES[case]: name for name in names.split()}
    return rows.filter(list(columns)).rename(columns=columns)


def _a_year(by_period: pd.DataFrame, starts: object, ends: object) -> pd.DataFrame:
    periods = pd.IntervalIndex.from_arrays(np.asarray(starts), np.asarray(ends), closed="left")
    return by_period.set_axis(periods).div(periods.length.to_numpy(), axis=0)


@dataclass
class Paths:
    """Populations are by year. Moves are by period, in persons a year."""

    study: Study
    subject: Subject

    @property
    def cases(self) -> list[str]:
        return ["baseline", "policy"] if self.study.has_policy else ["baseline"]

    def _rows(self, table: str, column: str = "region") -> pd.DataFrame | None:
        rows = self.study.rows(table, column, self.subject.rows)
        if rows is not None and "kind" in rows and self.subject.members:
            return rows.loc[rows["kind"] == "region"]
        return rows

    def _whole(self, table: str) -> pd.DataFrame | None:
        """The rows of a table of inputs, unless the members that it lacks would matter."""
        rows = self._rows(table)
        if rows is None or not self.subject.members:
            return None
        people = self.study["indicators"]
        people = people.loc[people["year"] == self.study.years[0]].set_index("region")["population"]
        known = people[people.index.isin(rows["region"].unique())].sum()
        return rows if known >= 0.999 * people[list(self.subject.members)].sum() else None

    @cached_property
    def people(self) -> dict[str, pd.DataFrame]:
        rows = self._rows("what_if" if self.study.has_policy else "indicators")
        assert rows is not None
        found = {}
        for case in self.cases:
            counts = _of_case(rows, "population working_age support_ratio foreign_born", case)
            counts["aged_65"] = (counts["working_age"] / counts.pop("support_ratio")).fillna(0)
            found[case] = _with_ratios(counts.groupby(rows["year"]).sum())
        return found

    @cached_property
    def moves(self) -> dict[str, pd.DataFrame]:
        rows = self._rows("what_if_moves" if self.study.has_policy else "accounts")
        assert rows is not None
        found, years = {}, self.study.years
        for case in self.cases:
            names = "immigrants emigrants returning admissions turned_away refused"
            counts = _of_case(rows, names, case)
            if "admissions" not in counts:
                counts["admissions"] = counts["immigrants"] - counts.get("returning", 0)
            sums = _with_ratios(counts.groupby(rows["year0"]).sum())
            found[case] = _a_year(sums, years[:-1], years[1:])
        return found

    def future(self, measure: str, case: str) -> pd.Series | None:
        return (self.moves if measure in MOVES else self.people)[case].get(measure)

    @cached_property
    def reference(self) -> pd.DataFrame:
        """The input's populations, in the past and the future."""
        if (rows := self._whole("reference")) is None:
            return pd.DataFrame()
        return _with_ratios(rows.drop(columns="region").groupby("year").sum())

    @cached_property
    def past_stocks(self) -> pd.DataFrame:
        """The foreign-born by year and birthplace."""
        rows = self._rows("past_stocks", "dest")
        return pd.DataFrame() if rows is None else by_birthplace(rows)

    @cached_property
    def since(self) -> int:
        """The first year that anything is known of."""
        return int(min([self.study.years[0], *self.reference.index, *self.past_stocks.index]))

    def past(self, measure: str) -> pd.Series | None:
        start = self.study.years[0]
        if measure in MOVES:
            return self._past_moves(measure)
        if measure == "foreign_born_share" and len(self.past_stocks) and len(self.reference):
            people, foreign = self.reference["population"], self.past_stocks.sum(axis=1)
            at = np.interp(foreign.index, people.index, people, left=np.nan)
            return (foreign / at).dropna()
        known = self.reference.get(measure)
        return None if known is None else known[known.index <= start]

    def _past_moves(self, measure: str) -> pd.Series | None:
        if (rows := self._whole("past_moves")) is None:
            return None
        if measure not in (rows := _with_ratios(rows)):
            return None
        sums = rows.dropna(subset=measure).groupby(["year0", "year1"])[[measure]].sum()
        return _a_year(sums, *(sums.index.get_level_values(i) for i in (0, 1)))[measure]

    @cached_property
    def _replicates(self) -> dict[str, pd.DataFrame]:
        """Each case's sums by replicate and year. The table has those under any policy."""
        if (rows := self._rows("replicates")) is None:
            return {}
        keys = ["replicate", "year"]
        sums = rows.drop(columns=[*keys, "region"]).astype(float)
        sums = sums.groupby([rows[key] for key in keys]).sum(min_count=1)
        changes = sums.filter(like="_change").rename(columns=lambda x: x.removesuffix("_change"))
        last = sums.drop(columns=sums.filter(like="_change").columns)
        if not self.study.has_policy:
            return {"baseline": _with_ratios(last)}
        before = _with_ratios(last[changes.columns] - changes)
        return {"baseline": before, "policy": _with_ratios(last), "change": changes}

    def _stored_band(self, measure: str, case: str) -> pd.DataFrame | None:
        places = [("what_if_quantiles", measure + _SUFFIXES.get(case, "_change"))]
        if case == self.cases[-1]:
            places += [("indicator_quantiles", measure), ("account_quantiles", measure)]
        for table, column in places:
            rows = self.study.rows(table, "region", (str(self.subject.label),))
            if rows is not None and column in rows and {LOW, HIGH} <= set(rows["quantile"]):
                time = "year" if "year" in rows else "year0"
                return rows.groupby([time, "quantile"])[column].first().unstack()[[LOW, HIGH]]
        return None

    def band(self, measure: str, case: str) -> pd.DataFrame | None:
        """The central 80% of the replicates. `case` may also be "change"."""
        band = self._stored_band(measure, case)
        if band is None and measure in (drawn := self._replicates.get(case, pd.DataFrame())):
            band = drawn[measure].dropna().groupby("year").quantile(np.array([LOW, HIGH])).unstack()
        if band is None or band.empty:
            return None
        band, years = band.set_axis(["low", "high"], axis=1), self.study.years
        return _a_year(band, years[:-1], years[1:]) if measure in MOVES else band


def by_birthplace(rows: pd.DataFrame) -> pd.DataFrame:
    sums = rows.groupby(["year", "orig"], observed=True)["stock"].sum().unstack(fill_value=0)
    return sums.set_axis(sums.columns.astype(str), axis=1)
