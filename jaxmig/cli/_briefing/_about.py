"""What a reader must know to trust the figures: assumptions, caveats, sources and the command."""

import re
from dataclasses import dataclass
from pathlib import PurePosixPath

from ... import io
from .._arguments import typed_words
from .._screen import command_line
from ._names import UNKNOWN, in_a_sentence, joined
from ._paths import Paths
from ._study import Study
from ._subjects import everywhere
from ._words import INTERVAL, is_closed, rounded

_BASELINES = {
    "history": "migration follows rates that were fitted to the past",
    "wpp": "each country's net migration is that of the UN's medium projection",
    "last": "the rates of migration stay those of the last known period",
}
_SCENARIOS = {
    "cemr": "the rates of emigration stay the same",
    "cimr": "the rates of immigration stay the same",
    "hmean": "the moves follow the populations of both origin and destination",
    "minimum": "the moves follow the population at the end that gives fewer",
    "cmig": "the numbers of moves stay the same",
    "mzero": "nobody migrates",
}
_FILES = {
    "quotas": "quotas",
    "intake": "the mix of those admitted",
    "abroad": "migration to and from abroad",
    "emigration": "factors on the rates of emigration",
    "admission": "factors on the rates of admission",
    "trajectories": "paths of fertility or life expectancy",
}
_SMALL = 100_000  # inhabitants, below which chance and single events swamp a projection
_MUCH = 0.1
_NAMED = 6


def _file(study: Study, option: str) -> str | None:
    value = study.option(option)
    value = value[0] if isinstance(value, list) and value else value
    return PurePosixPath(value["path"]).name if isinstance(value, dict) else None


@dataclass(frozen=True)
class Sources:
    """Short credits for the lines under the figures, and the full ones."""

    demography: str = "the study's input"
    stocks: str = "the study's input"
    flows: str | None = None
    reference: str = "The input's own path"
    projection: str = "projection by jaxmig."
    credits: tuple[str, ...] = ()

    def of_the_past(self, measure: str, own_net: bool) -> str:
        if measure in ("immigrants", "emigrants") or (measure == "net_migration" and not own_net):
            return self.flows or f"estimated by jaxmig from {self.stocks}"
        return self.stocks if measure == "foreign_born_share" else self.demography


MADE_UP = Sources(
    "made-up data",
    "made-up data",
    reference="The made-up world's own path",
    projection="projection of a made-up world by jaxmig.",
    credits=("The world of the demo is made up. None of its figures describes a real place.",),
)


def sources_of(study: Study) -> Sources:
    """A publisher is credited only where a file's name or contents show it."""
    if not study.record:
        return Sources(credits=("The folder has no record of its sources.",))
    found, credits = {}, []
    if wpp := _file(study, "wpp"):
        names = " ".join([wpp, *(file["path"] for file in study.record["inputs"])])
        revision = "".join(re.findall(r"(?i)wpp_?(20\d\d)", names)[:1])
        found["demography"] = f"UN, World Population Prospects {revision}".strip()
        found["reference"] = "UN projection (WPP)"
        credits.append(
            "Populations, fertility and mortality: United Nations, Population Division, "
            f"{found['demography'].removeprefix('UN, ')} (CC BY 3.0 IGO)."
        )
    elif own := [
        name for x in ("population", "fertility", "mortality") if (name := _file(study, x))
    ]:
        found["demography"] = own[0]
        credits.append(f"Populations, fertility and mortality: {joined(own)}.")
    if stocks := _file(study, "stocks"):
        found["stocks"], whole = stocks, f"the file {stocks}"
        if named := re.match(r"(?i)(?:undesa_pd|un)_(20\d\d)", stocks):
            found["stocks"] = f"UN, International Migrant Stock {named[1]}"
            title = found["stocks"].removeprefix("UN, ")
            whole = f"United Nations, Population Division, {title} (CC BY 3.0 IGO), as in {stocks}"
        credits.append(f"The foreign-born: {whole}.")
    if flows := _file(study, "flows"):
        found["flows"] = flows
        credits.append(f"Past moves: the file {flows}.")
    version = study.record["software"].get("jaxmig", "")
    credits.append(f"The projection was made with jaxmig {version}, and is no official one.")
    return Sources(**found, credits=tuple(credits))


def assumptions(study: Study) -> list[str]:
    start, second, end = study.years[0], study.years[1], study.years[-1]
    said = [
        f"This is a projection from {start} to {end}, in {second - start}-year steps. It shows "
        "what follows from its assumptions, and is not a forecast."
    ]
    unless = "Without the policy, " if study.has_policy else "In this projection, "
    scenario = "".join(study.scenarios[:1] or study.facts("scenario"))
    if baseline := _BASELINES.get("".join(study.facts("baseline"))):
        said.append(f"{unless}{baseline}.")
    if scenario in _SCENARIOS:
        said.append(f"As populations change, {_SCENARIOS[scenario]} (the scenario {scenario}).")
    whole = everywhere(study)
    if whole.name != "the world" and scenario != "mzero" and is_closed(Paths(study, whole)):
        said.append(f"Nobody moves to or from any place but these {len(study.regions)}.")
    if study.open_to_abroad and study.option("flows"):
        said.append(
            "The projected moves include those to and from abroad, and the past ones do not."
        )
    if len(study.scenarios) > 1:
        said.append(f"The study has the scenarios {joined(study.scenarios)}. This is the first.")
    if study.facts("demography"):
        whose = (
            "the UN's medium projection" if study.facts("demography") == ["wpp"] else "the input"
        )
        changed = re.search(r"\b(tfr|e0)\b", " ".join(study.facts("what_if")), re.IGNORECASE)
        said.append(
            f"Fertility and mortality are those of {whose}"
            + ", except where the policy changes them" * bool(changed)
            + ". Migrants have those of the place where they live."
        )
    if study.by_birthplace:
        said.append(
            "Children count as natives of where they are born, wherever their parents were."
        )
        said.append(
            "Past moves and the ages of the foreign-born are not observed. They are estimated from "
            "the numbers of foreign-born, and can differ much from a country's own statistics."
        )
    for name, words in (("what_if", "The changes"), ("targets", "The targets")):
        if typed := study.facts(name):
            said.append(f"{words}, as given: {joined(f'“{text}”' for text in typed)}.")
    refusing = study.has_policy and study["what_if_moves"]["turned_away_what_if"].sum() >= 1
    if study.record and refusing and study.option("rule") in (None, "lottery"):
        share = study.option("diversion")
        said.append(
            f"Of those who are turned away, {100 * share:g}% go elsewhere, and the rest stay."
            if isinstance(share, float) and share
            else "Those who are turned away stay where they are, and do not try elsewhere."
        )
    for option, what in _FILES.items():
        if name := _file(study, option):
            said.append(f"The file {name} gives {what}.")
    said += study.facts("unmet")
    if not study.record and study.folder:
        said.append("The folder has no record of its run, so its other assumptions are not known.")
    return said


def intervals(study: Study) -> list[str]:
    if "indicator_quantiles" not in study:
        return [
            "This study has no replicates, so no interval is shown. That does not make its figures "
            "certain."
        ]
    count = "".join(f"{number} " for number in study.facts("replicates"))
    varies = study.facts("varies") or ["Only migration varies among them."]
    return [
        f"An {INTERVAL} holds the middle four fifths of {count}replicates, which are runs of the "
        f"same model with random variation. {varies[0]}",
        "It does not cover errors in the data, a wrong model, or any change of policy other than "
        "the one that is studied.",
    ]


def _some(study: Study, labels: list[str]) -> str:
    names = [in_a_sentence(study.name(label)) for label in labels[:_NAMED]]
    return joined(names + [f"{len(labels) - _NAMED} others"] * (len(labels) > _NAMED))


def _of_the_stocks(paths: Paths) -> list[str]:
    study, members, said = paths.study, paths.subject.members, []
    places = study.rows("places", "region", members)
    if places is not None and "data_type" in places:
        kinds = places.set_index("region")["data_type"].astype(object).fillna("").astype(str)
        doubts = {
            "count foreign citizens, and not the foreign-born. Naturalisation there looks like "
            "leaving": kinds.str.contains("C") & ~kinds.str.contains("B"),
            "were imputed by the UN, for lack of data": kinds.str.contains("I"),
            "have refugees added to the country's own count": kinds.str.contains("R"),
        }
        for words, holds in doubts.items():
            if holds.any():
                said.append(f"The stocks of {_some(study, list(kinds.index[holds]))} {words}.")
    if places is not None and "carried_forward" in places and places["carried_forward"].any():
        whose = _some(study, list(places.loc[places["carried_forward"], "region"]))
        said.append(
            f"In the last stocks of {whose}, every sizeable group has changed by one factor. They "
            "look carried forward, not counted, and may miss recent migration."
        )
    past = paths.past_stocks
    if UNKNOWN in past and (share := past[UNKNOWN].iloc[-1] / past.iloc[-1].sum()) > _MUCH / 2:
        said.append(
            f"The birthplace of {share:.0%} of the foreign-born of {past.index[-1]} is unknown."
        )
    if len(past) and past.index[0] <= 2005 and members in (("SDN",), ("SSD",)):
        said.append("In the UN's stocks, Sudan includes South Sudan until 2005.")
    return said


def caveats(paths: Paths) -> list[str]:
    study, subject, people = paths.study, paths.subject, paths.people["baseline"]["population"]
    said = _of_the_stocks(paths)
    if (means := study.rows("what_if_means", "region", subject.rows)) is not None:
        mean = means.loc[means["year"] == study.years[-1], "population_change"].sum()
        change = paths.people["policy"]["population"].iloc[-1] - people.iloc[-1]
        if abs(mean - change) > max(_MUCH * abs(change), _MUCH / 100 * people.iloc[-1]):
            said.append(
                f"On average over the replicates the policy changes the population by "
                f"{rounded(mean)}, against {rounded(change)} in the projection itself."
            )
    if subject.absent:
        lacking = joined(in_a_sentence(io.country_name(code)) for code in subject.absent)
        said.append(f"The projection lacks {lacking}, so the figures of {subject.name} do too.")
    if len(subject.members) != 1 and not is_closed(paths):
        said.append(
            f"The figures of {subject.name} are sums over its members. A move from one to another "
            "counts as immigration and as emigration"
            + ", and the mover as foreign-born" * study.by_birthplace
            + "."
        )
    if people.iloc[0] < _SMALL:
        said.append(
            f"With only {rounded(people.iloc[0])} people in {subject.name}, a single event or a "
            "small error in the data can outweigh all that is projected."
        )
    end, theirs = study.years[-1], paths.reference.get("population")
    if theirs is not None and end in theirs.index and theirs[end] > 0:
        gap = people[end] / theirs[end] - 1
        if abs(gap) > _MUCH / 2:
            whose = "the UN's" if study.facts("demography") == ["wpp"] else "the input's"
            said.append(
                f"{'Without the policy, the' if study.has_policy else 'The'} population of {end} "
                f"is {abs(gap):.0%} {'above' if gap > 0 else 'below'} {whose} own figure, "
                f"{rounded(theirs[end])}."
            )
    return said


def command(study: Study) -> str | None:
    """The command line that makes the study again, to be typed in its folder."""
    if not study.record:
        return None
    unneeded = ("out", "plot", "device", "shard")
    options = {name: x for name, x in study.record["options"].items() if name not in unneeded}
    return command_line([*typed_words("project", options), "--out", "again"])
