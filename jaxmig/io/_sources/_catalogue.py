"""The files that `jaxmig fetch` downloads, and where their publishers keep them."""

from collections.abc import Iterable
from dataclasses import dataclass

_WPP = "https://population.un.org/wpp/assets/Excel%20Files/1_Indicator%20(Standard)/CSV_FILES/"
_WPP_PAGE = (
    "https://population.un.org/wpp/downloads?folder=Standard%20Projections&group=CSV%20format"
)
_WPP_CREDIT = "United Nations, World Population Prospects 2024 (CC BY 3.0 IGO)"


@dataclass(frozen=True)
class Download:
    """One published file."""

    file: str
    folder: str
    """The address of the folder that holds it."""
    page: str
    """The publisher's page that links to it."""
    credit: str
    holds: tuple[str, ...] = ()
    """The variables of `read_wpp` that come from it."""
    adds_up: str = ""
    """A column in which the countries add up to the world."""


def _wpp(name: str, *holds: str, adds_up: str = "") -> Download:
    return Download(f"WPP2024_{name}.csv.gz", _WPP, _WPP_PAGE, _WPP_CREDIT, holds, adds_up)


_STOCKS = Download(
    "undesa_pd_2024_ims_stock_by_sex_destination_and_origin.xlsx",
    "https://www.un.org/development/desa/pd/sites/www.un.org.development.desa.pd/files/",
    "https://www.un.org/development/desa/pd/content/international-migrant-stock",
    "United Nations, International Migrant Stock 2024 (CC BY 3.0 IGO)",
)
_DISTANCES = Download(
    "dist_cepii.dta",
    "https://www.cepii.fr/distance/",
    "https://www.cepii.fr/CEPII/en/bdd_modele/bdd_modele_item.asp?id=6",
    "CEPII, GeoDist (Mayer and Zignago 2011)",
)
_INDICATORS = _wpp(
    "Demographic_Indicators_Medium", "total_population", "births", "deaths", adds_up="Births"
)
CATALOGUE = {
    "stocks": (_STOCKS,),
    "indicators": (_INDICATORS,),
    "wpp": (
        _INDICATORS,
        _wpp("PopulationByAge5GroupSex_Medium", "population", adds_up="PopTotal"),
        _wpp("Fertility_by_Age5", "fertility", adds_up="Births"),
        _wpp("Life_Table_Abridged_Medium_1950-2023", "death_rate"),
        _wpp("Life_Table_Abridged_Medium_2024-2100", "death_rate"),
    ),
    "distances": (_DISTANCES,),
}


def wpp_advice(variables: Iterable[str]) -> str:
    """A sentence that names the UN's files with these variables, and how to get them."""
    wanted = set(variables)
    files = ", ".join(entry.file for entry in CATALOGUE["wpp"] if wanted & set(entry.holds))
    return f"Add the UN's {files} to the folder; `jaxmig fetch wpp --out FOLDER` does that."
