"""Records a release's interface, and what its commands write for a made-up world.

Give the release its command lines in commands.py, and run `python tests/release/record.py RELEASE`
with that release installed. What a release has recorded is never written again.
"""

import json
import os
import sys
from pathlib import Path

import interface
import numpy as np
import pandas as pd
from commands import COMMANDS

from jaxmig.cli import main

# Only countries are projected by birthplace, so the made-up figures have real names and codes.
PLACES = {"Austria": 40, "Belgium": 56, "Côte d'Ivoire": 384, "Namibia": 516}
YEARS, AGES = [2010, 2015, 2020], np.arange(0, 101, 5)


def save(name, columns, rows):
    Path("in", name).parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(rows, columns=columns).to_csv(Path("in", name), index=False, float_format="%.6g")


def write_inputs():
    rng = np.random.default_rng(0)
    size = dict(zip(PLACES, [400_000, 250_000, 150_000, 80_000], strict=True))
    pairs = [(a, b) for a in PLACES for b in PLACES if a != b]
    stocks = [(year, *pair, rng.integers(2_000, 9_000)) for year in YEARS for pair in pairs]
    save("stocks.csv", ["year", "orig", "dest", "stock"], stocks)
    events = [
        (place, year, n + n * (year - 2010) // 250, n // 10, n * 2 // 25)
        for place, n in size.items()
        for year in YEARS
    ]
    save("demography.csv", ["country", "year", "population", "births", "deaths"], events)
    save("distance.csv", ["orig", "dest", "km"], [(*p, rng.integers(100, 900)) for p in pairs])
    save("quotas.csv", ["dest", "quota"], [("AUT", 3_000), ("BEL", 5_000)])
    save("rows.csv", ["country", "total"], zip(PLACES, [900, 800, 700, 600], strict=True))
    save("cols.csv", ["country", "total"], zip(PLACES, [650, 750, 850, 750], strict=True))
    x = np.arange(70) + 0.5
    rate = 0.02 * np.exp(-0.1 * x) + 0.06 * np.exp(-0.1 * (x - 20) - np.exp(8 - 0.4 * x)) + 0.003
    ages = [(age, moved, 50_000) for age, moved in enumerate(rng.poisson(50_000 * rate))]
    save("ages.csv", ["age", "migrants", "population"], ages)

    keys = ["LocID", "Location", "Variant", "Time", "AgeGrpStart"]
    places = [(code, place, "Medium") for place, code in PLACES.items()]
    periods = [(*place, f"{year}-{year + 5}") for place in places for year in range(2010, 2030, 5)]
    shares = np.exp(-AGES / 40) / np.exp(-AGES / 40).sum() / 2_000
    people = [
        (*place, year, age, *[size[place[1]] * share * (1 + (year - 2010) / 250)] * 2)
        for place in places
        for year in YEARS
        for age, share in zip(AGES, shares, strict=True)
    ]
    save("wpp/WPP2019_PopulationByAgeSex.csv", [*keys, "PopFemale", "PopMale"], people)
    births = [(*key, age, 100 - 5 * abs(age - 30)) for key in periods for age in AGES[3:10]]
    save("wpp/WPP2019_Fertility_by_Age.csv", [*keys, "ASFR"], births)
    deaths = [
        (*key, age, sex, round(0.001 + level * np.exp(0.09 * age), 4))
        for key in periods
        for sex, level in (("Female", 4e-5), ("Male", 6e-5))
        for age in [0, 1, *AGES[1:]]
    ]
    save("wpp/WPP2019_Life_Table.csv", [*keys, "Sex", "mx"], deaths)
    totals = [(*key, size[key[1]] / 10_000, size[key[1]] * 0.08 / 1_000) for key in periods]
    save("wpp/WPP2019_Period_Indicators_Medium.csv", [*keys[:4], "Births", "Deaths"], totals)


def write_interface():
    for name, found in (("names", interface.names()), ("flags", interface.flags())):
        lines = [f"{json.dumps(key)}: {json.dumps(found[key])}" for key in sorted(found)]
        Path(f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    folder = Path(__file__).parent / sys.argv[1]
    folder.mkdir()
    os.chdir(folder)
    write_interface()
    write_inputs()
    for words in COMMANDS[sys.argv[1]].values():
        if main(words):
            sys.exit(f"jaxmig {' '.join(words)} failed")
