"""The command lines whose output is kept, by release. They run in a copy of its folder."""

import shlex

_FLOWS = "flows in/stocks.csv --demography in/demography.csv"
_PEOPLE = "--population in/demography.csv --quotas in/quotas.csv"
_PROJECT = "project --wpp in/wpp --start 2020 --end 2030"
_BY_BIRTHPLACE = f"{_PROJECT} --stocks in/stocks.csv"
_LINES = {
    "79990c1": {
        "flows": f"{_FLOWS} --out flows.csv",
        "workbook": f"{_FLOWS} --out flows.xlsx",
        "parquet": f"{_FLOWS} --out flows.parquet",
        "packed": f"{_FLOWS} --out flows.tsv.gz",
        "methods": f"{_FLOWS} --method sd_rev_neg --method mig_rate --out methods.csv",
        "intervals": f"{_FLOWS} --method sd_rev_neg --replicates 5 --seed 1 --out intervals.csv",
        "fit": "fit flows.csv --where year0=2015 --rows in/rows.csv --cols in/cols.csv "
        "--out fit.csv",
        "quota": f"quota flows.parquet {_PEOPLE} --rounds all --must-move --what-if 'Bree -10%' "
        "--out quota",
        "project": "project --wpp in/wpp --flows flows.csv --start 2020 --end 2025 --out project",
        "simulate": f"simulate flows.xlsx {_PEOPLE} --rounds 2 --must-move --seed 1 --size 500 "
        "--persons persons.parquet --out simulate",
        "gravity": "gravity flows.tsv.gz --distance in/distance.csv --out gravity.csv "
        "--fitted gravity_fitted.csv",
        "schedule": "schedule in/ages.csv --out schedule.csv --save schedule.json",
    },
    "ada2a42": {
        "flows": f"{_FLOWS} --out flows.csv",
        "net": f"{_FLOWS} --method da_min_open --out open.csv --net net.csv",
        "types": f"{_FLOWS} --by type --out types.csv",
        "birthplaces": f"{_FLOWS} --by birthplace --out birthplaces.parquet",
        "quota": f"quota types.csv {_PEOPLE} --diversion 0.3 --what-if 'AUT -10%' --out quota",
        "history": f"{_BY_BIRTHPLACE} --out history",
        "last": f"{_BY_BIRTHPLACE} --baseline last --out last",
        "what_if": f"{_BY_BIRTHPLACE} --baseline last --what-if 'BEL -25% from 2025' "
        "--diversion 0.3 --out what_if",
        "from_types": f"{_PROJECT} --flows types.csv --what-if 'AUT>BEL closed' --replicates 3 "
        "--seed 1 --out from_types",
        "indices": "indices last/flows.csv --distance in/distance.csv --out indices.csv",
        "residual": "residual --wpp in/wpp --year 2015 --year 2020 --out residual.csv "
        "--totals residual_totals.csv",
    },
}
COMMANDS = {
    release: {name: shlex.split(line) for name, line in lines.items()}
    for release, lines in _LINES.items()
}


def outputs(words):
    """The files and folders that a command line writes."""
    flags = ("--out", "--fitted", "--persons", "--save", "--net", "--totals")
    return [words[at + 1] for at, word in enumerate(words) if word in flags]
