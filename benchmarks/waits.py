"""How often a GPU's host would wait, with narrow and with wide batching, on the real countries.

These are counts, so they are the same on any machine.
"""

import jax
import numpy as np
from counting import counted
from harness import DATA, against_target, heading

import jaxmig as jm
from jaxmig._batching import batching
from jaxmig.tables._devices._jobs import JOBS, REPLICATES, made_up_world

PERIODS = [(year, year + 5) for year in range(1990, 2020, 5)]
INPUTS = ("start", "end", "births", "deaths")


def real_world(data=DATA):
    """The inputs of the jobs, from the UN's stocks of 2015 and 2020 and WPP 2019."""
    stocks = jm.io.read_stocks(data / "stocks/un_2020.csv")
    demography = jm.io.read_demography(data / "wpp2019")

    def period(years, sex=None):
        return jm.tables.period_stocks(stocks, demography, *years, sex=sex, merge={"TWN": "CHN"})

    last = period(PERIODS[-1])
    places = last["residence"].to_numpy()
    world = made_up_world() | {name: last[name].to_numpy() for name in INPUTS}
    both = np.stack([world["start"], world["end"]])
    noise = np.random.default_rng(0).lognormal(0, 0.1, (REPLICATES, 1, *both.shape[1:]))
    natives = np.eye(len(places))
    abroad = both * (1 - natives) * noise
    world["perturbed"] = abroad + natives * np.maximum(both.sum(1) - abroad.sum(2), 0)[:, :, None]
    tables = [period(years, sex) for years in PERIODS for sex in ("female", "male")]
    tables = [t.reindex(dict.fromkeys(t.dims, places), fill_value=0) for t in tables]
    world["twelve"] = [np.stack([table[name] for table in tables]) for name in INPUTS]

    published = jm.io.read_flows(data / "flows/abel_cohen.csv.gz")
    earlier, moves = published.sel(year0=[2010, 2015], origin=places, destination=places).to_numpy()
    people = world["start"].sum(0)
    wpp = jm.io.read_wpp(data / "wpp2019").sel(region=places, year0=slice(2020, 2095))
    mortality = wpp["death_rate"].to_numpy(), wpp["mortality_age"].to_numpy()
    return world | {
        "flows": moves,
        "population": people,
        "preferences": (moves + np.diag(people - moves.sum(1))) / people[:, None],
        "quota": 0.9 * earlier.sum(0),
        "by_age": wpp["population"].sel(year=2020).to_numpy(),
        "survival": np.asarray(jm.multistate.survival_ratios(*mortality)),
        "fertility": wpp["fertility"].to_numpy(),
    }


def twelve(world):
    return jm.flows_from_stocks(*world["twelve"], throw=False).flows


# The function, what is counted, and the most that wide batching may take: a number, or a factor
# on an earlier row.
WORK = {
    "flows": (JOBS["flows"].run, "waits", 40),
    "replicates": (JOBS["replicates"].run, "waits", (3, "flows")),
    "six periods, two sexes": (twelve, "waits", (3, "flows")),
    "lottery": (JOBS["lottery"].run, "waits", 30),
    "walk": (JOBS["walk"].run, "serial_steps", 100),
    "projection": (JOBS["projection"].run, "waits", 64),
    "scenarios": (JOBS["scenarios"].run, "waits", (1.25, "projection")),
}
WITHOUT_TARGET = ("minimum", "entropy", "sweep", "quota_path", "schedules", "gravity")


def count(function, kind, world, wide):
    with batching(wide):
        result, counts = counted(function, world)
    assert np.isfinite(result).all()
    return result, getattr(counts, kind)


def limit(most, found):
    return most if isinstance(most, int) else most[0] * found[most[1]]


def main():
    heading("Host waits: tests of loops of unknown length, and conditionals")
    world, found = jax.device_put(real_world()), {}
    work = WORK | {name: (JOBS[name].run, "waits", None) for name in WITHOUT_TARGET}
    for name, (function, kind, most) in work.items():
        (narrow, before), (wide, found[name]) = (count(function, kind, world, w) for w in (0, 1))
        gap = np.abs(wide - narrow).sum() / np.abs(narrow).sum()
        unit = kind.replace("_", " ")
        print(f"{name}: narrow {before:,} {unit}, wide {found[name]:,}; they differ by {gap:.0e}")
        if most is not None:
            against_target("wide", found[name], at_most=limit(most, found), unit=unit)


if __name__ == "__main__":
    main()
