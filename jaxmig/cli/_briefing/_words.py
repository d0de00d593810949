"""The question and the answer, in plain sentences with rounded figures."""

import re

import pandas as pd

from ._names import in_a_sentence, joined
from ._paths import HIGH, LOW, Paths
from ._study import Study
from ._subjects import Subject

INTERVAL = f"{HIGH - LOW:.0%} interval"
_SLIGHT = 1e-3  # the share of a population below which a policy hardly changes it
_FEW = 10  # refusals, which are not worth a sentence
_SAME = 0.005  # the share by which a figure may move, and still be said to stay


def rounded(persons: float, digits: int = 3) -> str:
    """84.1 million, 352,000, 9,640 or 12."""
    value = float(f"{persons:.{digits}g}")
    for size, word in ((1e9, "billion"), (1e6, "million")):
        if abs(value) >= size:
            decimals = max(digits - len(str(int(abs(value) / size))), 0)
            return f"{value / size:,.{decimals}f} {word}".replace("-", "−")
    return f"{value:z,.0f}".replace("-", "−")


def shown(measure: str, value: float, digits: int = 3) -> str:
    if measure == "support_ratio":
        return f"{value:.{digits - 1 - (value >= 10)}f}"
    if measure == "foreign_born_share":
        return f"{value:.{digits - 2}%}"
    return rounded(value, digits)


def _pair(measure: str, first: float, second: float) -> tuple[str, str]:
    """Two figures, with a digit more if that tells them apart."""
    for digits in (3, 4):
        texts = shown(measure, first, digits), shown(measure, second, digits)
        if texts[0] != texts[1]:
            return texts
    return shown(measure, first), shown(measure, second)


def _more(change: float) -> str:
    return f"{rounded(abs(change))} {'more' if change > 0 else 'fewer'}"


def trend(measure: str, path: pd.Series) -> str:
    """As in "falls from 84.1 million in 2025 to 76.3 million in 2060"."""
    first, last = path.iloc[0], path.iloc[-1]
    before, after = shown(measure, first), shown(measure, last)
    start, end = path.index[0], path.index[-1]
    if before == after or abs(last - first) <= _SAME * abs(first):
        return f"is about the same in {end} as in {start}, at {after}"
    return f"{'rises' if last > first else 'falls'} from {before} in {start} to {after} in {end}"


def question(study: Study, subjects: list[Subject]) -> str:
    if asked := study.facts("question"):
        return with_names(study, asked[0])
    whose = joined(subject.name for subject in subjects)
    if study.has_policy:
        return f"What does the change of policy do to the population of {whose}?"
    return f"How may the population of {whose} change by {study.years[-1]}?"


def with_names(study: Study, text: str) -> str:
    """A sentence with the names of countries in place of their codes."""

    def name(code: re.Match[str]) -> str:
        if code[0] in study.blocs or (study.of_countries and code[0] in study.regions):
            return in_a_sentence(study.name(code[0]))
        return code[0]

    named = re.sub(r"\b[A-Z]{2,3}\b", name, re.sub(r"(?<=[A-Z]{3}),(?=[A-Z]{3})", ", ", text))
    return named.replace("the the ", "the ")  # a code may have had its article already


def _interval(paths: Paths, case: str, value: float) -> str:
    if (band := paths.band("population", case)) is None:
        return ""
    low, high = band.iloc[-1]
    if high - low < 1:
        return ""
    ends = _pair("population", low, high)
    if case == "change":
        ends = [_more(end) for end in sorted((low, high), key=lambda end: end * value)]
    if ends[0] == ends[1]:
        return f" (the {INTERVAL} is narrower than this rounding)"
    outside = "" if low <= value <= high else "; this projection lies outside it"
    return f" ({INTERVAL}: {ends[0]} to {ends[1]}{outside})"


def _of_a_projection(paths: Paths) -> list[str]:
    people, moves = paths.people["baseline"], paths.moves["baseline"]
    first, last = people.iloc[0], people.iloc[-1]
    interval = _interval(paths, "baseline", last["population"])
    said = [
        f"In this projection, the population of {paths.subject.name} "
        f"{trend('population', people['population'])}{interval}.",
        f"The number aged 15 to 64 {trend('working_age', people['working_age'])}",
    ]
    if people["support_ratio"].iloc[[0, -1]].notna().all():
        now, then = (shown("support_ratio", year["support_ratio"]) for year in (first, last))
        said[-1] += (
            f", when there are {then} of them for each person of 65 or more, against {now} at "
            "the start"
        )
    said[-1] += "."
    net, arrivals = moves["net_migration"].mean(), moves["immigrants"].mean()
    if arrivals + moves["emigrants"].mean() == 0:
        moving = "Nobody migrates in it"
    elif is_closed(paths):
        kind = "countries" if paths.study.of_countries else "regions"
        moving = f"On average there are {rounded(arrivals)} moves a year between {kind}"
    elif abs(net) < 1:
        moving = "On average as many arrive as leave"
    else:
        way = "arrive than leave" if net > 0 else "leave than arrive"
        moving = f"On average {rounded(abs(net))} more people a year {way}"
    if "foreign_born_share" in people and people["foreign_born_share"].notna().all():
        share = trend("foreign_born_share", people["foreign_born_share"])
        moving += f", and the foreign-born share {share}"
    return [*said, f"{moving}."]


def is_closed(paths: Paths) -> bool:
    """Whether every move that starts in the subject ends in it, as for the world."""
    moves, members = paths.moves["baseline"], paths.subject.members
    balanced = (moves["net_migration"].abs() <= 1e-6 * moves["immigrants"]).all()
    return len(members) == len(paths.study.regions) and bool(balanced)


def _changed_moves(paths: Paths) -> list[str]:
    """The arrivals or the departures, whichever the policy changes more."""
    before, after = (paths.moves[case] for case in paths.cases)
    changes = (after - before)[["admissions", "emigrants"]].abs()
    measure = (
        "emigrants" if changes["emigrants"].sum() > changes["admissions"].sum() else "admissions"
    )
    if is_closed(paths):
        measure = "immigrants"
    changed = ((after - before)[measure].abs() >= 0.5).to_numpy()
    if not changed.any():
        return []
    first = int(changed.argmax())
    new, old = _pair(
        measure, after[measure].iloc[first:].mean(), before[measure].iloc[first:].mean()
    )
    if new == old:
        return []
    what = {
        "admissions": "people a year are admitted" + " from abroad" * paths.study.open_to_abroad,
        "emigrants": "people a year leave",
        "immigrants": "people a year move",
    }[measure]
    span = f"From {paths.study.years[first]} to {paths.study.years[-1]}"
    inner = ", counting moves between members" * (
        len(paths.subject.members) != 1 and not (is_closed(paths) or paths.study.open_to_abroad)
    )
    return [f"{span}, on average {new} {what}, in place of {old}{inner}."]


def _of_a_policy(paths: Paths) -> list[str]:
    before, after = (paths.people[case].iloc[-1] for case in paths.cases)
    change, name, end = after - before, paths.subject.name, paths.study.years[-1]
    more, interval = _more(change["population"]), _interval(paths, "change", change["population"])
    if change[["population", "working_age"]].abs().max() < max(_SLIGHT * before["population"], 0.5):
        effect = f"The policy does not change the population of {name} in {end}."
        if abs(change["population"]) >= 0.5:
            effect = (
                f"The policy hardly changes the population of {name}: {more} in {end}{interval}."
            )
        either_way = f"Either way, it {trend('population', paths.people['policy']['population'])}."
        return [effect, either_way, *_changed_moves(paths)]
    new, old = _pair("population", after["population"], before["population"])
    total = f"{new} in place of {old}" if new != old else f"about {new} either way"
    people = f"With the policy, {more} people live in {name} in {end} than without it{interval}"
    way = "higher" if change["working_age"] > 0 else "lower"
    ages = f"The number aged 15 to 64 is {rounded(abs(change['working_age']))} {way}"
    if pd.notna(change["support_ratio"]):
        new, old = _pair("support_ratio", after["support_ratio"], before["support_ratio"])
        other = f"in place of {old}" if new != old else "either way"
        ages += f", at {new} for each person of 65 or more, {other}"
    if pd.notna(after.get("foreign_born_share")):
        new, old = _pair("foreign_born_share", *(x["foreign_born_share"] for x in (after, before)))
        total += f", with a foreign-born share of {new}" + f" in place of {old}" * (new != old)
    effects = [f"{people}: {total}.", f"{ages}."]
    # Whoever names a target asks for the admissions.
    if "targets" in paths.study:
        return [*_changed_moves(paths), *effects]
    return [*effects, *_changed_moves(paths)]


def answer(paths: Paths) -> list[str]:
    return _of_a_policy(paths) if paths.study.has_policy else _of_a_projection(paths)


def refusals(paths: Paths) -> list[str]:
    """How many are turned away by the subject, and how many of its residents by others."""
    years, name, said = paths.study.years, paths.subject.name, []
    span, step = f"From {years[0]} to {years[-1]}", years[1] - years[0]
    totals = {case: step * paths.moves[case].sum() for case in paths.cases}
    whom = {"turned_away": f"a move to {name}", "refused": f"a move from {name}"}
    for measure, move in ({"turned_away": "a move"} if is_closed(paths) else whom).items():
        old, new = (totals[case].get(measure, 0) for case in paths.cases)
        if abs(new - old) >= _FEW:
            without = f", against {rounded(old)} without the policy" if old >= 2 else ""
            when = "In that time" if said else span
            said.append(f"{when}, {move} is refused {rounded(new)} times{without}.")
    return said + ["One person may be refused more than once."] * bool(said)
