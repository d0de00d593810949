"""No part passes for the whole, and each year, place and sex is judged on its own."""

import bz2
import gzip
import io as streams
import lzma
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxmig import InputError, io

FILES = Path(__file__).parent / "files" / "partial"


def notes(table):
    return " ".join(table.attrs["notes"])


def test_censuses_with_different_open_groups(run):
    files = ["--population", FILES / "two_open_groups.csv", "--survival", FILES / "survival.csv"]
    assert run("residual", *files, "--out", "net.csv").status == 0
    net = pd.read_csv("net.csv")
    assert net["age"].max() == 70
    np.testing.assert_allclose(net.query("age > 0")["net_migration"], 0, atol=1e-9)


def test_series_with_different_groups_are_pooled():
    flows = io.read_flows(FILES / "mixed_age_groups.csv", by=["age"]).sum(["year0", "destination"])
    assert flows.sel(origin="North").values.tolist() == [100, 100, 100]
    assert flows.sel(origin="South").values.tolist() == [300, 1000, 100]
    assert flows["age_width"].values.tolist() == [15, 50, np.inf]
    assert io.read_flows(FILES / "mixed_age_groups.csv").values.tolist() == [[[0, 300], [1400, 0]]]


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("A,0-4,1|A,5+,2|B,0-4,3|B,5-9,4|B,10+,5", [[1, 2], [3, 9]]),
        ("A,0-4,1|A,5+,9|A,10+,2", [[1, 9]]),
        ("A,0-4,1|A,5+,9|A,5-9,7|A,10+,2", [[1, 7, 2]]),
        ("A,0-4,1|A,5+,9|A,5-9,..|A,10+,..", [[1, 9]]),
    ],
)
def test_a_group_is_a_sum_only_where_its_parts_are_there(file, rows, expected):
    text = "sex,region,age,population\n" + "".join(f"F,{row}\n" for row in rows.split("|"))
    assert io.read_by_age(file(text), "population").sel(sex="female").values.tolist() == expected


def test_widths_may_differ_between_series(file):
    text = "orig,dest,age,flow,age_width\nA,B,0,1,10\nB,A,0,2,5\nB,A,5,3,5"
    assert io.read_flows(file(text), by="age").values.tolist() == [[[0, 1], [5, 0]]]


def test_a_rate_serves_for_the_finer_ages_of_other_series(file):
    text = "sex,age,mx\nF,0-4,0.1\nF,5+,0.2\nM,0-4,0.3\nM,5-9,0.4\nM,10+,0.5"
    rates = io.read_by_age(file(text), "death_rate")
    assert rates.values.tolist() == [[0.1, 0.2, 0.2], [0.3, 0.4, 0.5]]


def test_a_schedule_in_wider_groups_is_named_and_can_be_read(file):
    path = file("place,age,n\nA,0,1\nA,1,2\nA,0-1,3\nB,0,:\nB,1,:\nB,0-1,7")
    assert "left out the ages 0-1 of 1 series" in notes(io.read_ages(path))
    assert io.read_ages(path, where={"place": "B"})["migrants"].item() == 7


@pytest.mark.parametrize(
    ("name", "kept", "words"),
    [
        ("one_quarter.csv", {(2022, "POL"): 400}, "year 2023 lacks some of its parts by month"),
        ("missing_months.csv", {(2022, "POL"): 1200}, "origin DEU"),
        ("women_only.csv", {(2022, "POL"): 200}, "parts by sex"),
    ],
)
def test_partial_reports_are_left_out(name, kept, words):
    reports = io.read_reports(FILES / name)
    assert reports.set_index(["year0", "origin"])["flow"].to_dict() == kept
    assert words in notes(reports) and words in notes(io.read_flows(FILES / name))


def test_most_of_a_year_is_scaled_and_small_absent_parts_are_zeros(file):
    rows = [f"2022Q{q},A,B,100" for q in (1, 2, 3, 4)] + [f"2022Q{q},B,A,50" for q in (1, 2, 3)]
    reports = io.read_reports(file("\n".join(["time,orig,dest,flow", *rows, "2022Q1,A,C,2"])))
    assert reports["flow"].tolist() == [400, 200, 2]
    text = "year,orig,dest,sex,flow\n2022,A,B,F,90\n2022,A,B,M,80\n2022,B,A,F,70\n2022,A,C,M,1"
    assert io.read_reports(file(text))["flow"].tolist() == [170, 1]


def test_a_population_of_one_sex_is_no_total(file):
    text = "region,year,sex,population\nA,2020,F,50\nA,2020,M,40\nB,2020,F,70\nB,2020,M,.."
    assert io.read_population(file(text)).to_series().to_dict() == {"A": 90}


def test_a_place_with_only_both_sexes_is_not_lost(file):
    text = "country,year,sex,population,births,deaths\n"
    text += "PER,2020,F,5,1,1\nPER,2020,M,4,1,1\nPER,2020,T,9,2,2\nCHL,2020,T,7,3,1"
    assert io.read_demography(file(text))["population"].values.ravel().tolist() == [7, 9]


def test_a_group_of_birthplaces_counts_where_its_countries_are_not_listed(file):
    text = "orig,dest,birthplace,flow\nDEU,FRA,POL,5\nDEU,FRA,Europe,5\nFRA,DEU,Europe,3"
    assert io.read_flows(file(text)).values.tolist() == [[0, 5], [3, 0]]


TOTALS = "LocID,Location,Time,TPopulation1July,Births,Deaths\n"
AGES = "LocID,Location,Time,AgeGrpStart,PopFemale,PopMale\n"


def by_age(place, size):
    return "".join(f"{place},2020,{age},{size},{size}\n" for age in (0, 5))


def test_every_member_of_the_uns_update_is_applied(file):
    totals = TOTALS.replace("July,", "July,TPopulationFemale1July,TPopulationMale1July,")
    rows = "4,Afghanistan,2020,4,2,2,1,1\n768,Togo,2020,8,4,4,1,1\n"
    folder = file(totals + rows, "wpp/WPP2024_Demographic_Indicators_Medium.csv").parent
    with zipfile.ZipFile(folder / "WPP2024_CSV_files_update.zip", "w") as archive:
        archive.writestr("WPP2024_Indicators_Update.csv", totals + "768,Togo,2020,6,3,3,2,1\n")
        archive.writestr("WPP2024_PopulationByAge5_Update.csv", AGES + by_age("768,Togo", 1.5))
    assert "population" not in io.read_wpp(folder)
    file(AGES + by_age("4,Afghanistan", 1) + by_age("768,Togo", 2), "wpp/WPP2024_ByAge5.csv")
    wpp = io.read_wpp(folder)
    assert wpp["population"].sum(["year", "sex", "age"]).values.tolist() == [4000, 6000]
    assert wpp["total_population"].sum(["year", "sex"]).values.tolist() == [4000, 6000]
    assert "Togo from the corrections in WPP2024_CSV_files_update.zip" in notes(wpp)


def test_a_file_that_is_cut_between_its_packed_parts(file):
    file(TOTALS + "4,Afghanistan,2020,4,1,1\n768,Togo,2020,8,1,1\n", "wpp/WPP2024_Totals.csv")
    parts = [gzip.compress(x.encode()) for x in (AGES + by_age("4,A", 1), by_age("768,Togo", 2))]
    whole = file(b"".join(parts), "wpp/WPP2024_ByAge5.csv.gz")
    assert io.read_wpp(whole).sizes["region"] == 2
    assert "lacks Togo" in notes(io.read_wpp(file(parts[0], whole).parent))


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_no_packed_file_is_read_in_part(file, module):
    first, second = (module.compress(x) for x in (b"orig,dest,flow\nA,B,1\n", b"B,A,2\n"))
    assert io.read_flows(file(first + second)).sum() == 3
    for damaged in (second[:-9], b"?" + second[1:]):
        with pytest.raises(InputError, match="damaged or cut short"):
            io.read_flows(file(first + damaged))


def test_a_tar_archive_is_refused(file, tmp_path):
    with tarfile.open(fileobj=(packed := streams.BytesIO()), mode="w:gz") as archive:
        archive.add(file("orig,dest,flow\nA,B,1\n"))
    with pytest.raises(InputError, match="tar archive"):
        io.read_flows(file(packed.getvalue()))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("schedule none.csv --level 95", "--level"),
        ("schedule none.csv --loss squares", "--loss"),
        ("schedule none.csv --prior mu=20,2", "--prior"),
        ("residual --population none.csv --method forwards", "--method"),
        ("indices none.csv --ages --interval 0", "--interval"),
        ("indices none.csv --orientation rows", "--orientation"),
    ],
)
def test_a_wrong_option_is_found_before_any_file_is_read(run, arguments, words):
    result = run(*arguments.split())
    assert result.status == 1 and words in result.err
