"""The command `jaxmig flows`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .._axes import SEXES, SPLITS
from .._errors import InputError
from ._common import DeviceOption, ShardOption, check_plot, option, progress_bar, report, start_jax
from ._reading import Reading, with_reading

if TYPE_CHECKING:
    import xarray as xr


def parse_merges(texts: list[str]) -> dict[str, str]:
    merges: dict[str, str] = {}
    for text in texts:
        source, _, target = (part.strip() for part in text.partition("="))
        if not source or not target:
            raise InputError(f"--merge takes FROM=TO, such as TWN=CHN, not {text!r}.")
        if merges.setdefault(source, target) != target:
            raise InputError(f"--merge sends {source} to both {merges[source]} and {target}.")
    return merges


def _ages(path: Path, reading: Reading) -> "xr.DataArray | None":
    """The populations by age, if the demography is a WPP folder that has them."""
    from .. import io

    return io.read_wpp(path, **reading.other(path)).get("population") if path.is_dir() else None


@with_reading
def flows(
    stocks: Annotated[
        Path,
        typer.Argument(
            metavar="STOCKS",
            help="The foreign-born by year, birthplace and residence: tidy, or the UN's workbook.",
        ),
    ],
    out: Annotated[
        Path, option("FILE", "Where to write year0, orig, dest, the flows and year1; - is stdout.")
    ],
    demography: Annotated[
        Path | None, option("FILE", "Rows of country, year, population, births and deaths.")
    ] = None,
    wpp: Annotated[
        Path | None, option("DIR", "World Population Prospects, in place of that.")
    ] = None,
    method: Annotated[
        list[str] | None,
        option(
            "NAME",
            "sd_drop_neg, sd_rev_neg, mig_rate, da_min_open, da_min_closed or da_pb_closed (the "
            "default). Repeat it for more columns.",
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
    merge: Annotated[
        list[str] | None, option("FROM=TO", "Add one country into another. Repeat it for more.")
    ] = None,
    capitals: Annotated[
        Path | None, option("FILE", "Rows of country, lat, lon: weight moves by 1 / distance.")
    ] = None,
    distance: Annotated[Path | None, option("FILE", "Distances by pair, in place of that.")] = None,
    replicates: Annotated[
        int, option("N", "Add an interval for every corridor, from N sets of perturbed stocks.")
    ] = 0,
    error: Annotated[float, option("SHARE", "The stocks' relative error (default 0.1).")] = 0.1,
    correlation: Annotated[
        float, option("R", "How alike a count's errors are at two dates (default 0.9).")
    ] = 0.9,
    level: Annotated[float, option("SHARE", "What the intervals cover (default 0.9).")] = 0.9,
    seed: Annotated[int, option("N", "The replicates' random seed (default 0).")] = 0,
    plot: Annotated[Path | None, option("FILE", "Draw the last period: png, svg or pdf.")] = None,
    device: DeviceOption = None,
    shard: ShardOption = False,
    *,
    reading: Reading,
) -> None:
    """Estimate flows between countries from migrant stocks.

    \b
    Examples:
      jaxmig flows stocks.csv --wpp wpp2019 --merge TWN=CHN --period 2015 --out flows.csv
      jaxmig flows stocks.csv --wpp wpp2019 --sex female --sex male --by type --out types.csv
    """
    people = demography or wpp
    if people is None or (demography and wpp):
        raise InputError("Give either --demography FILE or --wpp DIR.")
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
    merges = parse_merges(merge or [])
    check_plot(plot)
    from .. import io, tables

    io.check_outputs(out, plot, inputs=[stocks, people, capitals, distance])
    start_jax(device, shard, brief=not replicates)
    table = io.read_stocks(stocks, **reading.main(stocks))
    distances = io.read_distances(distance, **reading.other(distance)) if distance else None
    if capitals:
        distances = tables.great_circle_distances(
            io.read_capitals(capitals, **reading.other(capitals))
        )
    with progress_bar("Estimating") as progress:
        result = tables.estimate_flows(
            table,
            io.read_demography(people, **reading.other(people)),
            methods=method or "da_pb_closed",
            periods=period,
            sex=sorted(sexes) or None,
            by=splits,
            schedule=schedule or "standard",
            population=_ages(people, reading) if "age" in splits else None,
            merge=merges,
            distance=distances,
            replicates=replicates,
            error=error,
            correlation=correlation,
            level=level,
            seed=seed,
            devices="all" if shard else None,
            progress=progress,
        )
    with io.outputs(inputs=reading.inputs) as files:
        files.chunks(out, tables.flow_frames(result))
        if plot:
            from ..plot import overview

            files.figure(plot, overview(result))
    report(result.attrs["notes"])
