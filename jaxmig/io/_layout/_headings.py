"""The usual names of columns, by the role that they play."""

import re
from functools import lru_cache

from .._countries import fold
from .._words import WORDS

# Where a table has two columns for one role, the earlier name wins.
_NAMES = {
    "origin": "origin orig from iso_o iso3_o sending sender previous_residence last_residence "
    "previous prev partner outla outregion out exporter "
    "birthplace birth_place birth place_of_birth pob cob born c_birth source coo",
    "destination": "destination dest to iso_d iso3_d receiving receiver host current_residence "
    "residence place_of_residence por geo reporting reporter inla inregion in importer "
    "target asylum coa",
    "year": "year0 start_year year_start year years yr period time_period time start interval "
    "date ref_date",
    "end": "year1 end_year year_end end",
    "width": "age_width",
    "sex": "sex gender",
    "age": "age_group age_grp agegrp agegroup age_class age ages age_start agegrpstart",
    "label": "label location place zone",
    "value": "flow flows stock stocks migrant_stock migrants migrant_flow migration_flow value "
    "values obs_value count counts persons people migration moves movers number n estimate freq",
    "population": "population pop total_population population_total population_at_risk exposure "
    "at_risk person_years inhabitants exposures",
    "births": "births live_births total_births",
    "deaths": "deaths death total_deaths",
    "rate": "rate rates migration_rate mx asfr",
    "lat": "lat latitude",
    "lon": "lon long lng longitude",
    "remark": "notes note remarks remark comment comments index sort_order type_of_data coverage "
    "data_type unnamed_0 obs_flag flag flags obs_status conf_status moe margin_error",
}
PLACES = ("origin", "destination", "label")
"""The roles of the columns that hold places."""
LABEL_ROLES = (*PLACES, "year", "end", "sex", "age", "width")
"""The roles of the columns that hold labels, though these may be numbers."""
ROLES = (*_NAMES, "migrants")
"""The roles that the option `columns` can give to a column."""
# Words that say what kind of label a column holds, not which role it plays.
_FILLERS = re.compile(r"country|countries|area|region|state|name|code|iso(2|3|3c)?|alpha\d?|m49|id")
KINDS_OF_PLACE = "area|country|region|state|province|territory|county|district|place"
_JOINERS = re.compile(r"of|or|the|number")
_UNIT = re.compile(r"(?<=\w)\s*[(\[].*[)\]]$")
_UNITS = re.compile(r"units?([ _](of )?measure)?|uom|scalar_factor|unidad(e|es)?|unit[ea]|einheit")
_IN_THOUSANDS = re.compile(r"(in |persons,? \(?)?(thousand|million)s?\)?( (of )?(persons|people))?")
_THOUSANDS = r"thousands?(\b|_)|\b(ths(_\w+)?|en miles|milliers|tausend|migliaia|milhares)\b"
_ROLES = {
    name: (role, rank) for role, names in _NAMES.items() for rank, name in enumerate(names.split())
}


def heading_key(heading: object) -> str:
    """A heading in lower case, with its words joined by underscores."""
    return "_".join(re.findall(r"[^\W_]+", fold(heading)))


@lru_cache(maxsize=4096)
def ranked_role(heading: str) -> tuple[str | None, int]:
    """The role that a heading names, and how far down the list of that role's names it comes."""
    text = _UNIT.sub("", heading.strip())
    for spelling in (text, re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)):
        words = heading_key(spelling).split("_")
        telling = [w for w in words if not (_FILLERS.fullmatch(w) or _JOINERS.fullmatch(w))]
        for key in ("_".join(words), "_".join(telling)):
            if key in _ROLES:
                return _ROLES[key]
        if not telling:
            return "label", 0
    key = heading_key(text)
    if found := re.search(rf"(?:{KINDS_OF_PLACE}|code)_of_(origin|destination)$", key):
        return found[1], 0
    if re.search(r"_of_asylum(_residence)?$", key):
        return "destination", 0
    if re.search(r"by_(sex|gender)(_name|_code)?$", key):
        return "sex", 0
    if re.match(r"(\w+_)?rate_per_", key):
        return "rate", 0
    if key.endswith("country_or_area"):
        return "label", 0
    if key.startswith(("notes_of", "type_of_data")):
        return "remark", 0
    return _by_words(key.replace("_", " "))


def _by_words(heading: str) -> tuple[str | None, int]:
    """The role in a phrase of any language, such as "Provincia de residencia hace 5 años"."""
    if re.search(r"residence .* years? (ago|earlier|before)$", heading):
        return "origin", 0
    telling = " ".join(re.sub(rf"\b({WORDS['place']}|{WORDS['of']})\b", "", heading).split())
    for role in ("origin", "destination", "year", "sex", "age"):
        if re.fullmatch(WORDS[role], telling):
            return role, len(_ROLES)
    return ("label", len(_ROLES)) if re.fullmatch(WORDS["place"], heading) else (None, 0)


def role_of(heading: object) -> str | None:
    """The role that a heading names: "Country of birth" and "orig" are both "origin"."""
    return ranked_role(str(heading))[0]


def is_measure(heading: str) -> bool:
    """Whether a heading says what is measured, as "deaths" and "qx" do, and not who is counted."""
    role, key = role_of(heading), heading_key(heading)
    if role in ("value", "population", "births", "deaths", "rate", "remark"):
        return len(key) > 1
    return bool(re.fullmatch(r"n?[mqpl]_?x(_n)?|.*migra(nts|tion)|.*\b(rates?|ratio)", key))


def is_unit(heading: str, first: str) -> bool:
    """Whether a column with this heading and first cell gives the unit of each row."""
    return bool(_UNITS.fullmatch(fold(heading)) or _IN_THOUSANDS.fullmatch(fold(first)))


def unit_of(heading: str) -> int:
    """How many persons a unit stands for under a heading such as "Population (thousands)"."""
    key = fold(heading)
    if re.search(r"\bp(er|or|our|ro)\b|/|\bje\b", key):
        return 1
    if re.search(rf"{_THOUSANDS}|[('’ ]000s?\)?$|[( ]1[ ,.]?000s?\)$", key):
        return 1000
    return (
        1_000_000 if re.search(r"millions?\b|\b(millones|millionen|milioni|milhoes)\b", key) else 1
    )
