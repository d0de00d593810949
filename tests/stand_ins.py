"""Files with the names and layouts of those that `jaxmig fetch` downloads, and a server for them.

The numbers are made up: 24 countries, each grown by a cohort model so that its accounts close.
`python tests/stand_ins.py FOLDER` writes them.
"""

import contextlib
import gzip
import http.server
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pycountry
import xlsxwriter

STOCKS = "undesa_pd_2024_ims_stock_by_sex_destination_and_origin.xlsx"
INDICATORS = "WPP2024_Demographic_Indicators_Medium.csv.gz"
AREAS = {
    (903, "Africa"): "EGY MAR NAM NGA",
    (935, "Asia"): "ARE CHN IND JPN SYR TUR",
    (908, "Europe"): "DEU ESP FRA GBR ITA POL UKR",
    (904, "Latin America and the Caribbean"): "BRA COL MEX",
    (905, "Northern America"): "CAN USA",
    (909, "Oceania"): "AUS NZL",
}
CODES = " ".join(AREAS.values()).split()
COUNTRIES = [pycountry.countries.get(alpha_3=code) for code in CODES]
PLACES = [(900, "World"), *AREAS, *((int(c.numeric), c.name) for c in COUNTRIES)]
MEMBERS = np.array(
    [[code in group for code in CODES] for group in [CODES, *AREAS.values(), *CODES]], float
)
YEARS = np.arange(1990, 2101)
STOCK_YEARS = [*range(1990, 2021, 5), 2024]
KEYS = "SortOrder LocID Notes ISO3_code ISO2_code SDMX_code LocTypeID LocTypeName ParentID Location"


def world():
    """Thousands on [place, year, sex, age], with women first: on 1 July, and each year's events."""
    random, ages = np.random.default_rng(0), np.arange(101)
    level = random.uniform(0.6, 1.6, (len(CODES), 1, 1))
    hazard = (
        level * [[1], [1.4]] * (0.02 * np.exp(-2.0 * ages) + 3e-4 + 3e-5 * np.exp(0.095 * ages))
    )
    bearing = np.exp(-(((ages - 29) / 8) ** 2)) * (ages >= 15) * (ages < 50)
    bearing = (0.9 + level[:, 0]) * bearing / bearing.sum()
    people = random.uniform(80, 900, level.shape) * np.exp(-hazard.cumsum(-1) - 0.008 * ages)
    moving = (level.mean() - level) * 60 * bearing[:1, None] / bearing[0].sum()
    rows = []
    for _ in YEARS:
        births, deaths = bearing * people[:, 0], people * -np.expm1(-hazard)
        left = people - deaths + moving
        after = np.concatenate([(births.sum(-1)[:, None] * [0.488, 0.512])[..., None], left], -1)
        after = np.concatenate([after[..., :100], after[..., 100:].sum(-1, keepdims=True)], -1)
        rows.append(
            [(people + after) / 2, deaths, births[:, None] / 2 + 0 * left, moving + 0 * left]
        )
        people = after
    return np.einsum("pc,yvcsa->vpysa", MEMBERS, np.array(rows))


def grouped(amounts, starts):
    return np.add.reduceat(amounts, starts, axis=-1)


def wpp_frame(values, **axes):
    """The UN's rows for arrays on [place, year, *axes]."""
    levels = {"place": range(len(PLACES)), "Time": YEARS, **axes}
    frame = pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)
    place = frame.pop("place")
    keys = pd.DataFrame("", frame.index, KEYS.split()).assign(VarID=2, Variant="Medium")
    keys["LocID"], keys["Location"] = (
        np.array(column)[place] for column in zip(*PLACES, strict=True)
    )
    if "AgeGrpStart" in axes:
        starts = list(axes["AgeGrpStart"])
        spans = dict(zip(starts, [*np.diff(starts), -1 if starts[-1] == 100 else 5], strict=True))
        names = {
            a: f"{a}+" if n < 0 else f"{a}-{a + n - 1}" if n > 1 else a for a, n in spans.items()
        }
        frame.insert(1, "MidPeriod", frame["Time"] + 0.5)
        frame.insert(frame.shape[1] - 1, "AgeGrp", frame["AgeGrpStart"].map(names))
        frame["AgeGrpSpan"] = frame["AgeGrpStart"].map(spans)
    return keys.join(frame).assign(**{k: np.round(v, 8).ravel() for k, v in values.items()})


def save(path, frame):
    """As the UN does: a byte-order mark, and the headings in a gzip member of their own."""
    head, _, body = frame.to_csv(index=False).encode("utf-8-sig").partition(b"\n")
    path.write_bytes(gzip.compress(head + b"\n") + gzip.compress(body, 1))


def write_wpp(folder):
    people, deaths, births, moving = world()
    fives, abridged = list(range(0, 101, 5)), [0, 1, *range(5, 101, 5)]
    totals, died = people.sum(-1), deaths.sum(-1)
    indicators = {
        "TPopulation1July": totals.sum(-1),
        "TPopulationMale1July": totals[..., 1],
        "TPopulationFemale1July": totals[..., 0],
        "Births": births.sum((-1, -2)),
        "SRB": np.full(totals.shape[:2], 104.9),
        "Deaths": died.sum(-1),
        "DeathsMale": died[..., 1],
        "DeathsFemale": died[..., 0],
        "NetMigrations": moving.sum((-1, -2)),
    }
    save(folder / INDICATORS, wpp_frame(indicators))
    women, men = np.moveaxis(grouped(people, fives), 2, 0)
    ages = wpp_frame(
        {"PopMale": men, "PopFemale": women, "PopTotal": men + women}, AgeGrpStart=fives
    )
    save(folder / "WPP2024_PopulationByAge5GroupSex_Medium.csv.gz", ages)
    born = grouped(births.sum(2), fives)[..., 2:11]
    shares = 100 * born / born.sum(-1, keepdims=True)
    rates = {"ASFR": 1000 * born / women[..., 2:11], "PASFR": shares, "Births": born}
    medium = wpp_frame(rates, AgeGrpStart=fives[2:11])
    high = medium[medium["Time"] > 2023].assign(VarID=3, Variant="High", ASFR=999.0)
    save(folder / "WPP2024_Fertility_by_Age5.csv.gz", pd.concat([high, medium]))
    died, lived = (np.concatenate([a, a.sum(2, keepdims=True)], 2) for a in (deaths, people))
    rates = {"mx": grouped(died, abridged) / grouped(lived, abridged)}
    table = wpp_frame(rates, Sex=["Female", "Male", "Total"], AgeGrpStart=abridged)
    for span, rows in (("1950-2023", table["Time"] < 2024), ("2024-2100", table["Time"] > 2023)):
        save(folder / f"WPP2024_Life_Table_Abridged_Medium_{span}.csv.gz", table[rows])


def stocks():
    """Persons on [destination, origin, sex, year], with men first."""
    random, size = np.random.default_rng(1), len(CODES)
    first = random.lognormal(9.5, 1.1, (size, size, 1, 1)) * (1 - np.eye(size))[..., None, None]
    first[CODES.index("USA"), CODES.index("MEX")] = 600_000
    growth = random.normal(0.08, 0.1, (size, size, 2, len(STOCK_YEARS))).cumsum(-1)
    return np.round(first * np.exp(growth))


def write_stocks(path, places, cells):
    area = "Region, development group, country or area of "
    with xlsxwriter.Workbook(path, {"constant_memory": True}) as book:
        book.add_worksheet("Table of contents").write_row(0, 0, ["Table 1", "Migrant stock"])
        sheet = book.add_worksheet("Table 1")
        title = "Table 1: International migrant stock at mid-year by sex and by region, country or"
        sheet.write(5, 0, f"{title} area of destination and origin, 1990-2024")
        for i, sex in enumerate(["both sexes combined", "males", "females"]):
            sheet.write(9, 7 + 8 * i, f"International migrant stock at mid-year, {sex}")
        about = ["Index", f"{area}destination", "Coverage", "Data type"]
        codes = ["Location code of destination", f"{area}origin", "Location code of origin"]
        sheet.write_row(10, 0, [*about, *codes, *STOCK_YEARS * 3])
        for row, (i, j) in enumerate(np.argwhere(cells.any((2, 3))).tolist(), start=1):
            (there, destination), (here, origin) = places[i], places[j]
            labels = [row, destination + "*" * (i % 5 == 4), "", "B R" * (there < 900), there]
            figures = [*cells[i, j].sum(0), *cells[i, j].ravel()]
            sheet.write_row(10 + row, 0, [*labels, origin, here, *figures])
        book.add_worksheet("Notes").write_row(0, 0, [1, "The numbers are made up."])


def write(folder):
    """Writes every stand-in into a folder."""
    folder.mkdir(parents=True, exist_ok=True)
    write_wpp(folder)
    write_stocks(folder / STOCKS, PLACES, np.einsum("pi,qj,ijsy->pqsy", MEMBERS, MEMBERS, stocks()))
    random = np.random.default_rng(2)
    points = random.uniform(0, 12_000, (len(CODES), 2))
    distance = np.linalg.norm(points[:, None] - points, axis=-1).ravel() + 200
    pairs = pd.MultiIndex.from_product([CODES, CODES], names=["iso_o", "iso_d"]).to_frame(
        index=False
    )
    ties = {name: random.random(len(pairs)) < 0.15 for name in ("contig", "comlang_off", "colony")}
    pairs = pairs.assign(**ties, dist=distance, distcap=distance, distw=distance)
    pairs.to_stata(folder / "dist_cepii.dta", write_index=False)
    return folder


@contextlib.contextmanager
def serving(folder, answer=lambda request, body: False):
    """Serves a folder on loopback, and yields its address. `answer` may take a request over."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def send(self, status, body=b"", **headers):
            self.send_response(status)
            for name, value in ({"Content_Length": len(body)} | headers).items():
                self.send_header(name.replace("_", "-"), str(value))
            self.end_headers()
            self.wfile.write(body)
            return True

        def do_GET(self):
            path = folder / self.path.rpartition("/")[2]
            body = path.read_bytes() if path.is_file() else b""
            answer(self, body) or self.send(200 if body else 404, body)

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


if __name__ == "__main__":
    write(Path(sys.argv[1]))
