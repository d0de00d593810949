"""The command `jaxmig project`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._errors import InputError, wording
from ._common import DeviceOption, ShardOption, check_plot, option, progress_bar, report, start_jax
from ._reading import Reading, with_reading

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_SHOWN = 12
_PATH = "Rows of any of year0, orig and dest, and a factor on the {} rates from that year on."


@with_reading
def project(
    wpp: Annotated[Path, option("DIR", "World Population Prospects, with ages and rates.")],
    flows: Annotated[
        Path | None,
        option("FILE", "Flows between countries or UN regions, as from jaxmig flows."),
    ] = None,
    start: Annotated[
        int | None,
        option(
            "YEAR", "Default: the UN's last estimate, or the nearest year whole steps from --end."
        ),
    ] = None,
    end: Annotated[int | None, option("YEAR", "Default: the end of the UN's rates.")] = None,
    scenario: Annotated[
        list[str] | None,
        option(
            "NAME",
            "cemr (constant emigration rates), cimr (immigration rates), hmean (their harmonic "
            "mean, the default), minimum, cmig (constant numbers) or mzero. Repeat it to compare.",
        ),
    ] = None,
    out: Annotated[Path | None, option("DIR", "Write the full tables to this folder.")] = None,
    step: Annotated[int | None, option("YEARS", "5 or 1. Default: as the UN's ages.")] = None,
    period: Annotated[
        int | None, option("YEAR", "The period of the flows. Default: the last by --start.")
    ] = None,
    period_length: Annotated[
        int | None,
        option("YEARS", "The years that flows and quotas count. Default: as --flows says, or 5."),
    ] = None,
    level: Annotated[
        str | None, option("NAME", "Add countries up by area (the six regions) or subregion.")
    ] = None,
    drop_unmatched: Annotated[
        bool, typer.Option("--drop-unmatched", help="Leave out regions that WPP lacks.")
    ] = False,
    schedule: Annotated[
        str | None,
        option("NAME", "Ages of migrants: standard, or a UN model such as western_standard."),
    ] = None,
    emigration: Annotated[Path | None, option("FILE", _PATH.format("emigration"))] = None,
    admission: Annotated[Path | None, option("FILE", _PATH.format("admission"))] = None,
    quotas: Annotated[
        Path | None,
        option("FILE", "Rows of dest and quota, and optionally orig, and the year0 it starts."),
    ] = None,
    blocs: Annotated[
        Path | None, option("FILE", "Rows of country,bloc. Moves inside a bloc use no quota.")
    ] = None,
    rule: Annotated[str, option("NAME", "For quotas: lottery (default) or entropy.")] = "lottery",
    by_age: Annotated[
        bool, typer.Option("--by-age", help="Also write each corridor by sex and age (large).")
    ] = False,
    sensitivity: Annotated[
        str | None,
        option("OUTCOME", "Differentiate the last population, working_age or support_ratio."),
    ] = None,
    of: Annotated[
        list[str] | None,
        option("REGION", "The region to differentiate and to draw. Repeat it to add up several."),
    ] = None,
    replicates: Annotated[
        int | None, option("N", "Also give quantiles of N runs whose rates drift at random.")
    ] = None,
    spread: Annotated[float, option("X", "That drift in a year's log rates: 0.05.")] = 0.05,
    seed: Annotated[int, option("N", "For the replicates. Default: 0.")] = 0,
    shard: ShardOption = False,
    plot: Annotated[
        Path | None, option("FILE", "Draw populations, migrants and ages: png, svg or pdf.")
    ] = None,
    device: DeviceOption = None,
    *,
    reading: Reading,
) -> None:
    """Project populations by sex and age, with migration between them.

    \b
    Examples:
      jaxmig project --wpp wpp2019 --flows flows.csv --start 2020 --end 2100 \\
          --scenario hmean --out results
      jaxmig project --wpp wpp2019 --flows flows.csv --level area \\
          --sensitivity support_ratio --of Europe --plot europe.png
    """
    scenarios = list(dict.fromkeys(scenario or ["hmean" if flows else "mzero"]))
    if not flows and (scenarios != ["mzero"] or sensitivity or replicates or quotas):
        raise InputError("Give --flows. Without them there is only --scenario mzero.")
    if len(scenarios) > 1 and (sensitivity or replicates is not None):
        raise InputError("--sensitivity and --replicates take one --scenario.")
    if of and not (sensitivity or plot):
        raise InputError("--of goes with --sensitivity or --plot.")
    if by_age and not out:
        raise InputError("--by-age needs --out.")
    if out and out.exists() and not out.is_dir():
        raise InputError(f"--out takes a folder, and {out} is a file.")
    check_plot(plot)
    start_jax(device, shard)
    from .. import io, tables

    def read(reader: Any, path: Path | None, **how: Any) -> Any:
        return reader(path, **how, **reading.other(path)) if path else None

    as_written: dict[str, Any] = {"countries": False}
    table = io.read_flows(flows, **as_written | reading.main(flows)) if flows else None
    options: dict[str, Any] = {
        "scenario": scenarios if len(scenarios) > 1 else scenarios[0],
        "start": start,
        "end": end,
        "step": step,
        "period": period,
        "period_length": period_length,
        "level": level,
        "drop_unmatched": drop_unmatched,
        "schedule": schedule,
        "emigration": read(io.read_frame, emigration),
        "admission": read(io.read_frame, admission),
        "quota": read(io.read_quotas, quotas, over_time=True),
        "blocs": read(io.read_groups, blocs),
        "rule": rule,
    }
    inputs = (read(io.read_wpp, wpp, step=step), table)
    results = [tables.project(*inputs, **options)]
    if sensitivity:
        results.append(tables.projection_sensitivity(*inputs, sensitivity, of=of, **options))
    if replicates is not None:
        draws = {"replicates": replicates, "spread": spread, "seed": seed}
        with progress_bar("Replicates") as progress:
            options |= draws | {"devices": "all" if shard else None, "progress": progress}
            results.append(tables.projection_ensemble(*inputs, **options))

    frames = {k: x for result in results for k, x in tables.projection_tables(result).items()}
    with io.outputs(inputs=reading.inputs) as files:
        if out:
            for name, frame in frames.items():
                files.table(out / f"{name}.csv", frame)
            if by_age:
                files.chunks(out / "flows_by_age.csv.gz", tables.flows_by_age_frames(results[0]))
        if plot:
            from ..plot import overview

            ensemble = None if replicates is None else results[-1]
            with wording({"regions": "--of"}):
                files.figure(plot, overview(results[0], regions=of, ensemble=ensemble))
    report(dict.fromkeys(note for result in results for note in result.attrs["notes"]))
    _summarise(results[0], frames.get("sensitivities"))


def _summarise(result: "xr.Dataset", sensitivities: "pd.DataFrame | None") -> None:
    import pandas as pd

    totals = result["population"].sum(["sex", "age"])
    first, final = (str(year) for year in result["year"].to_numpy()[[0, -1]])
    names = result["scenario"].to_numpy() if "scenario" in result.dims else [""]
    values = totals.to_numpy().reshape(len(names), *totals.shape[-2:])
    ends = {f"{final} {name}".strip(): run[-1] for name, run in zip(names, values, strict=True)}
    table = pd.DataFrame({first: values[0, 0], **ends}, result["region"].to_numpy())
    table = table.sort_values(first, ascending=False)
    shown = table.head(_SHOWN).copy()
    shown.loc[f"All {len(table)}"] = table.sum()
    print(f"Population\n{shown.to_string(float_format='{:,.0f}'.format)}")
    if sensitivities is not None:
        top = sensitivities.groupby("parameter").head(2).dropna(axis=1, how="all")
        text = top.astype(object).where(top.notna(), "").map(_cell).to_string(index=False)
        print(f"\nThe two largest elasticities of each kind\n{text}")


def _cell(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
