"""The command lines whose output is kept. They run in a copy of the folder that holds it."""

import shlex

_FLOWS = "flows in/stocks.csv --demography in/demography.csv"
_PEOPLE = "--population in/demography.csv --quotas in/quotas.csv"
_LINES = {
    "flows": f"{_FLOWS} --out flows.csv",
    "workbook": f"{_FLOWS} --out flows.xlsx",
    "parquet": f"{_FLOWS} --out flows.parquet",
    "packed": f"{_FLOWS} --out flows.tsv.gz",
    "methods": f"{_FLOWS} --method sd_rev_neg --method mig_rate --out methods.csv",
    "intervals": f"{_FLOWS} --method sd_rev_neg --replicates 5 --seed 1 --out intervals.csv",
    "fit": "fit flows.csv --where year0=2015 --rows in/rows.csv --cols in/cols.csv --out fit.csv",
    "quota": f"quota flows.parquet {_PEOPLE} --rounds all --must-move --what-if 'Bree -10%' "
    "--out quota",
    "project": "project --wpp in/wpp --flows flows.csv --start 2020 --end 2025 --out project",
    "simulate": f"simulate flows.xlsx {_PEOPLE} --rounds 2 --must-move --seed 1 --size 500 "
    "--persons persons.parquet --out simulate",
    "gravity": "gravity flows.tsv.gz --distance in/distance.csv --out gravity.csv "
    "--fitted gravity_fitted.csv",
    "schedule": "schedule in/ages.csv --out schedule.csv --save schedule.json",
}
COMMANDS = {name: shlex.split(line) for name, line in _LINES.items()}


def outputs(words):
    """The files and folders that a command line writes."""
    flags = ("--out", "--fitted", "--persons", "--save")
    return [words[at + 1] for at, word in enumerate(words) if word in flags]
