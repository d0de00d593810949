"""Every picture says what it is of, from the table's own labels."""

import numpy as np
import pytest
import xarray as xr

from jaxmig import InputError, io, plot

PEOPLE = xr.DataArray([[2.0, 1], [2, 1]], {"sex": ["female", "male"], "age": [0, 5]})


def over_time(table):
    return table.assign_coords(origin=[2020, 2025, 2030]).rename(origin="year")


PICTURES = {
    "chord": plot.chord,
    "heat_map": plot.heat_map,
    "corridors": plot.corridors,
    "shadow_prices": lambda table, **options: plot.shadow_prices(table.sum("origin"), **options),
    "substitution": plot.substitution,
    "lines": lambda table, **options: plot.lines(over_time(table), **options),
    "fan": lambda table, **options: plot.fan(over_time(table), **options),
    "observed_fitted": lambda table, **options: plot.observed_fitted(table, table + 1, **options),
    "pyramid": lambda table, **options: plot.pyramid(PEOPLE * table.sum(), **options),
    "schedule": lambda table, **options: plot.schedule(PEOPLE.sum("sex") * table.sum(), **options),
}


@pytest.mark.parametrize("name", PICTURES)
def test_the_subject_is_the_title_or_stands_under_it(name, flows, read):
    table = flows.assign_coords(birthplace="MEX", scenario="low")
    plain, titled, silent = plot.panels(3)
    assert PICTURES[name](table, ax=plain).get_title() == "born in MEX, scenario low"
    assert PICTURES[name](table, title="Mine", ax=titled).get_title() == "Mine"
    assert read(titled).subject == "born in MEX, scenario low"
    assert PICTURES[name](table, title="", ax=silent).get_title() + read(silent).subject == ""


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        ({"sex": "F", "year0": 2020, "year1": 2024}, "2020-2024, female"),
        ({"year0": 2015}, "period from 2015"),
        ({"year": np.datetime64("2020-07-01", "ns")}, "2020-07-01"),
        ({"age": 15, "age_width": 5.0, "type": "return"}, "ages 15-19, return moves"),
        ({"age": 85, "age_width": np.inf}, "ages 85 and over"),
        ({"sample_share": 1 / 4000, "skill": "high"}, "skill high, a sample of 1 in 4,000"),
        ({"sample_share": 0.4}, "a sample of 40%"),
        ({"region": "DEU", "name": "Germany", "code": 276, "is_country": True}, "DEU"),
    ],
)
def test_labels_in_words(labels, words, flows, ax):
    assert plot.corridors(flows.assign_coords(labels), ax=ax).get_title() == words


def test_what_the_title_says_is_not_said_again(flows, ax, read):
    plot.corridors(flows.assign_coords(year=2020, sex="male"), title="Not female, 2020", ax=ax)
    assert read(ax).subject == "male"


def test_two_tables_on_one_panel_keep_what_they_share(flows, ax):
    for sex in ("female", "male"):
        plot.fan(over_time(flows).assign_coords(sex=sex, birthplace="MEX"), name=sex, ax=ax)
    assert ax.get_title() == "born in MEX"


def test_two_pyramids_are_named_by_what_differs(ax, read):
    now, then = (PEOPLE.assign_coords(region="DEU", year=year) for year in (2060, 2025))
    plot.pyramid(now, compare=then, ax=ax)
    assert (ax.get_title(), read(ax).legend) == ("DEU", ["2060: 6", "2025: 6"])


def test_a_heat_map_of_stocks_names_their_axes(flows, ax, read):
    plot.heat_map(flows.rename(origin="birthplace", destination="residence"), ax=ax)
    assert (ax.get_ylabel(), ax.get_xlabel()) == ("Birthplace", "Residence")
    assert read(ax).note == "Grey cells are stayers, or missing."


@pytest.mark.parametrize("name", ["flows.csv", "flows.parquet", "flows.xlsx", "square.csv"])
def test_a_sample_is_known_as_one_after_a_file(name, flows, tmp_path):
    table = flows.assign_coords(sex="female", sample_share=1 / 40_000)
    rows = io.flows_frame(table)
    assert list(rows)[-1] == "sample_share"
    with io.outputs() as out:
        out.square(tmp_path / name, table) if "square" in name else out.table(tmp_path / name, rows)
    for each in (rows, io.read_flows(tmp_path / name), io.read_table(tmp_path / name)):
        title = plot.corridors(each, ax=plot.panels()[0]).get_title()
        assert title == "female, a sample of 1 in 40,000"


def test_a_file_of_two_samples_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text("orig,dest,flow,sample_share\nA,B,1,0.1\nB,A,2,0.5\n")
    with pytest.raises(InputError, match="sample_share must be one positive number"):
        io.read_flows(tmp_path / "a.csv")
    assert io.read_flows(tmp_path / "a.csv", where={"sample_share": 0.5})["sample_share"] == 0.5
