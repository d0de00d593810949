"""The command `jaxmig flows`."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._axes import SEXES, SPLITS
from .._errors import InputError
from ._common import DeviceOption, ShardOption, option, progress_bar, report, start_jax
from ._country_screen import show_countries
from ._net import net_rows, show_net
from ._reading import Reading, with_reading
from ._screen import say
from ._stocks import DemographyOption, MergeOption, WppOption, demography_path, parse_merges

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from ..io import Outputs


def _ages(path: Path, reading: Reading) -> "xr.DataArray | None":
    """The populations by age, if the demography is a WPP folder that has them."""
    from .. import io

    return io.read_wpp(path, **reading.other(path)).get("population") if path.is_dir() else None


class _MissingOut(typer.BadParameter):
    """A usage error that does not speak of an invalid value, since none was given."""

    def format_message(self) -> str:
        return self.message


@with_reading
def flows(
    stocks: Annotated[
        Path,
        typer.Argument(
            metavar="STOCKS",
            help="The foreign-born: the UN's workbook, or rows of year, birthplace, residence and "
            "stock.",
        ),
    ],
    out: Annotated[
        Path | None,
        option("FILE", "Where to write year0, orig, dest, the flows and year1; - is stdout."),
    ] = None,
    of: Annotated[
        list[str] | None,
        option(
            "COUNTRY",
            "Show a country's arrivals, departures and returns by period and birthplace, by the "
            "first method. Repeat it for several. --out may then be left out.",
        ),
    ] = None,
    demography: DemographyOption = None,
    wpp: WppOption = None,
    method: Annotated[
        list[str] | None,
        option(
            "NAME",
            "A method of Abel and Cohen (2019). da_pb_closed (pseudo-Bayes, the default), "
            "da_min_closed and da_min_open (the fewest moves) account for births and deaths. "
            "sd_drop_neg and sd_rev_neg take differences of stocks, and mig_rate takes rates. "
            "Repeat it for more columns.",
        ),
    ] = None,
    period: Annotated[
        list[int] | None, option("YEAR", "A period, by its first year. Repeat it; default: all.")
    ] = None,
    sex: Annotated[
        list[str] | None,
        option("female|male", "One sex; give both for rows of each. Default: both together."),
    ] = None,
    by: Annotated[
        list[str] | None,
        option(
            "SPLIT",
            "Split the flows by birthplace, by type (outward, return, transit) or by age. Age may "
            "be added to either of the others.",
        ),
    ] = None,
    schedule: Annotated[
        str | None,
        option(
            "NAME", "For --by age: standard (the default), or a UN model such as western_standard."
        ),
    ] = None,
    merge: MergeOption = None,
    capitals: Annotated[
        Path | None, option("FILE", "Rows of country, lat, lon: weight moves by 1 / distance.")
    ] = None,
    distance: Annotated[
        Path | None, option("FILE", "In place of --capitals: rows of orig, dest and distance.")
    ] = None,
    replicates: Annotated[
        int, option("N", "Add an interval for every corridor, from N sets of perturbed stocks.")
    ] = 0,
    error: Annotated[
        float,
        option(
            "SHARE", "With --replicates, the relative error of each stock (default 0.1, or 10%)."
        ),
    ] = 0.1,
    correlation: Annotated[
        float, option("R", "The correlation of a stock's errors at the two dates (default 0.9).")
    ] = 0.9,
    level: Annotated[
        float, option("SHARE", "The share of the replicates inside each interval (default 0.9).")
    ] = 0.9,
    seed: Annotated[int, option("N", "The replicates' random seed (default 0).")] = 0,
    net: Annotated[
        Path | None,
        option("FILE", "Compare each country's net migration with the demography's, and write it."),
    ] = None,
    plot: Annotated[
        Path | None,
        option("FILE", "Draw the last period, or the countries of --of: png, svg or pdf."),
    ] = None,
    device: DeviceOption = None,
    shard: ShardOption = False,
    *,
    reading: Reading,
) -> None:
    """Estimate flows between countries from migrant stocks.

    \b
    Examples:
      jaxmig flows stocks.xlsx --wpp data --merge XKX=SRB --period 2015 --out flows.csv
      jaxmig flows stocks.xlsx --wpp data --sex female --sex male --by type --out types.csv
      jaxmig flows stocks.xlsx --wpp data --of Germany --plot germany.png
    """
    if not out and not of:
        raise _MissingOut("Missing option '--out'. Give a file, or a country with --of.")
    if not out and (by or replicates or net or len(method or ()) > 1):
        raise InputError("--by, --replicates, --net and a second --method need --out FILE.")
    people = demography_path(demography, wpp)
    if capitals and distance:
        raise InputError("Give --capitals or --distance, not both.")
    sexes, splits = ([word.lower() for word in words or ()] for words in (sex, by))
    if unknown := [word for word in sexes if word not in SEXES]:
        raise InputError(f"--sex takes female or male, not {unknown[0]!r}.")
    if unknown := [word for word in splits if word not in SPLITS[1:]]:
        hint = " For rows by sex, give --sex female --sex male." * ("sex" in unknown)
        raise InputError(f"--by takes birthplace, type or age, not {unknown[0]!r}.{hint}")
    if schedule and "age" not in splits:
        raise InputError("--schedule needs --by age.")
    if not replicates and (error, correlation, level, seed) != (0.1, 0.9, 0.9, 0):
        raise InputError("--error, --correlation, --level and --seed need --replicates N.")
    if net and splits:
        raise InputError("--net compares whole flows. Run it without --by.")
    merges = parse_merges(merge)
    from .. import io, tables

    start_jax(device, shard, brief=not replicates)
    table = io.read_stocks(stocks, **reading.main(stocks))
    distances = io.read_distances(distance, **reading.other(distance)) if distance else None
    if capitals:
        distances = tables.great_circle_distances(
            io.read_capitals(capitals, **reading.other(capitals))
        )
    vital = io.read_demography(people, **reading.other(people))
    shared: dict[str, Any] = {"periods": period, "sex": sorted(sexes) or None}
    shared |= {"merge": merges, "distance": distances}
    moves = None
    if of:
        first = method[0] if method else "da_pb_closed"
        moves = tables.country_flows(table, vital, of, method=first, **shared)
        report(moves.attrs["notes"])
        if not out:
            with io.outputs(inputs=reading.inputs) as files:
                _draw(files, plot, moves)
            show_countries(moves)
    if not out:
        return
    with progress_bar("Estimating") as progress:
        result = tables.estimate_flows(
            table,
            vital,
            methods=method or "da_pb_closed",
            by=splits,
            schedule=schedule or "standard",
            population=_ages(people, reading) if "age" in splits else None,
            replicates=replicates,
            error=error,
            correlation=correlation,
            level=level,
            seed=seed,
            devices="all" if shard else None,
            progress=progress,
            **shared,
        )
    totals: list[pd.DataFrame] = []
    names = [str(name) for name in result if not str(name).endswith(("_lower", "_upper"))]
    compared = tables.compare_net_migration(result, vital, merge=merges) if net else None
    with io.outputs(inputs=reading.inputs) as files:
        files.chunks(out, _counting(tables.flow_frames(result), names, totals))
        if net and compared is not None:
            files.table(net, net_rows(compared))
        _draw(files, plot, result if moves is None else moves)
    report(result.attrs["notes"])
    report(() if compared is None else compared.attrs["notes"])
    if Path("-") not in (out, net):
        _show_totals(totals, result.sizes["origin"])
        if compared is not None:
            show_net(compared)
        if moves is not None:
            print()
            show_countries(moves)


def _draw(files: "Outputs", plot: Path | None, result: "xr.Dataset") -> None:
    if plot:
        from ..plot import overview

        files.figure(plot, overview(result))


def _counting(
    frames: Iterable["pd.DataFrame"], methods: list[str], totals: list["pd.DataFrame"]
) -> Iterator["pd.DataFrame"]:
    """The frames, whose sums go to `totals` on the way, as split flows are costly to make twice."""
    for frame in frames:
        keys = [key for key in ("year0", "year1", "sex") if key in frame]
        totals.append(frame.groupby(keys, observed=True).agg(dict.fromkeys(methods, "sum")))
        yield frame


def _show_totals(totals: list["pd.DataFrame"], countries: int) -> None:
    import pandas as pd

    table = pd.concat(totals)
    table = table.groupby(table.index.names, observed=True).sum().reset_index()
    table.insert(0, "period", table.pop("year0").astype(str) + "-" + table.pop("year1").astype(str))
    say(
        f"Estimated moves between {countries} countries and territories, in persons "
        "over each whole period, by method"
    )
    print(table.to_string(index=False, float_format="{:,.0f}".format))
