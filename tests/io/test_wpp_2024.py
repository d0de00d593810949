"""The annual revisions of World Population Prospects, from the UN and from the R packages."""

import gzip
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rdata
import stand_ins
import xarray as xr

from jaxmig import InputError, io
from jaxmig.io import _options
from jaxmig.io._sources import _wpp_extracts

ANNUAL = Path(__file__).parent / "files" / "wpp_annual_r"
FERTILITY = "WPP2024_Fertility_by_Age5.csv.gz"


def folder_of(path, *folders):
    for folder in folders:
        shutil.copytree(folder, path, dirs_exist_ok=True, copy_function=shutil.copyfile)
        path.chmod(0o755)
    return path


def test_the_uns_files_are_streamed(un_files, monkeypatch):
    monkeypatch.setattr(_options, "MAX_UNPACKED_BYTES", 10_000)
    wpp = io.read_wpp(un_files).sel(region="World")
    people, deaths, births, _ = (array[0] for array in stand_ins.world())
    by_age = stand_ins.grouped(people, list(range(0, 101, 5)))
    np.testing.assert_allclose(wpp["population"], 1000 * by_age, atol=1e-4)
    infants = deaths[33:35, :, 0] / people[33:35, :, 0]
    found = wpp["death_rate"].sel(year0=2023, mortality_age=0)
    np.testing.assert_allclose(found, infants.mean(0), rtol=1e-5)
    born = (wpp["fertility"].sel(year0=2100) * wpp["population"].sel(year=2100, sex="female")).sum()
    assert born == pytest.approx(1000 * births[-1].sum())


def test_a_file_that_the_job_does_not_need_may_be_broken(un_files, tmp_path):
    folder = folder_of(tmp_path, un_files)
    (folder / FERTILITY).write_bytes((un_files / FERTILITY).read_bytes()[:50_000])
    (folder / "mx1dt.rda").write_text("broken")
    (folder / "popF.txt").write_text("broken")
    xr.testing.assert_equal(io.read_demography(folder), io.read_demography(un_files))
    (folder / "mx1dt.rda").unlink()
    (folder / "popF.txt").unlink()
    with pytest.raises(InputError, match=r"Age5\.csv\.gz is damaged"):
        io.read_wpp(folder)


def test_files_that_look_alike_and_corrections(file):
    rows = "LocID,Variant,Time,AgeGrpStart,PopFemale,PopMale\n4,Medium,2020,0,{0},{0}\n"
    names = ["Exposure_Medium", "ByAge5GroupSex_Percentage_Medium", "ByAge5GroupSex_Medium"]
    for value, name in enumerate(names):
        path = file(rows.format(value), f"wpp/WPP2024_Population{name}.csv")
    assert io.read_population(path.parent).item() == 4000
    file(rows.format(3), "wpp/WPP2024_PopulationByAge5GroupSex_Medium_Update.csv")
    assert io.read_population(path.parent).item() == 6000


def test_a_file_saved_again_or_wrong(file, un_files):
    text = gzip.decompress((un_files / stand_ins.INDICATORS).read_bytes()).decode("utf-8-sig")
    saved = file(text.replace(",", ";").replace(".", ","), "again.csv", "utf-16")
    xr.testing.assert_allclose(io.read_demography(saved), io.read_demography(un_files))
    head = "LocID,Time,TPopulation1July,Births,Deaths\n4,2020,9,1,1\n"
    for row, words in [("4,2020,8,1,1", "rows 2 and 3"), ("4,2021,-8,1,1", "row 3, column 3")]:
        with pytest.raises(InputError, match=words):
            io.read_demography(file(head + row))


def check_peru(folder):
    for peru in (io.read_demography(folder), io.read_wpp(folder)):
        peru = peru.sel(region="PER")
        assert peru["deaths"].sel(year0=2021).sum() == pytest.approx(10_000)
        assert peru["population"].sel(year=2022).sum() == pytest.approx(850_000)


def test_annual_populations_of_the_package_are_of_31_december():
    check_peru(ANNUAL)


def test_the_long_tables_of_the_package(tmp_path):
    tables = {
        "popAge1dt": {"popF": "popF", "popM": "popM"},
        "mx1dt": {"mxF": "mxF", "mxM": "mxM"},
        "misc1dt": {"births": "births", "deaths": "deaths"},
        "percentASFR1dt": {"pasfr": "percentASFR"},
        "sexRatio1dt": {"srb": "sexRatio"},
        "tfr1dt": {"tfr": "tfr"},
        "mig1dt": {"mig": "migration"},
    }
    for name, columns in tables.items():
        parts = {}
        for column, stem in columns.items():
            wide = pd.read_csv(ANNUAL / f"{stem}.txt", sep="\t").drop(columns="country")
            wide = wide.set_index([key for key in ("country_code", "age") if key in wide])
            parts[column] = wide.rename(columns=int).rename_axis(columns="year").stack()
        frame = pd.DataFrame(parts).reset_index().astype(float)
        rdata.write_rda(tmp_path / f"{name}.rda", {name: frame}, compression="xz")
    check_peru(tmp_path)
    xr.testing.assert_allclose(
        io.read_wpp(tmp_path), io.read_wpp(ANNUAL).assign_coords(name=("region", ["604"]))
    )


@pytest.fixture(scope="module")
def published(data):
    return io.read_demography(data / "wpp2024_indicators").sum("sex")


@pytest.mark.parametrize("folders", [["wpp2024", "wpp2024_annual"], ["wpp2024_annual"]])
def test_the_real_package_agrees_with_the_indicators(data, tmp_path, published, folders):
    found = io.read_demography(folder_of(tmp_path, *(data / name for name in folders))).sum("sex")
    years = {"year": [1990, 2020, 2022, 2024], "year0": [2021, 2023]}
    xr.testing.assert_allclose(found.sel(years), published.sel(years), rtol=2e-3, atol=50)
    # Half of 2021 and half of 2022.
    assert 600_000 < found["deaths"].sel(region="UKR", year0=2021) < 700_000


def test_five_year_rates_beside_annual_events(data, tmp_path, published):
    folders = [data / name for name in ("wpp2024", "wpp2024_annual", "wpp2024_indicators")]
    found, alone = io.read_wpp(folder_of(tmp_path, *folders)), io.read_wpp(folders[0])
    for name in ("population", "death_rate", "fertility"):
        xr.testing.assert_equal(found[name].sel(region="UKR"), alone[name].sel(region="UKR"))
    deaths = published["deaths"].sel(region="UKR", year0=slice(2020, 2024)).sum()
    assert found["deaths"].sel(region="UKR", year0=2020).sum() == pytest.approx(deaths)


def test_an_extract_is_kept_until_the_file_changes(file, tmp_path, monkeypatch):
    cache = tmp_path / "cache"
    monkeypatch.setenv("JAXMIG_CACHE", str(cache))
    monkeypatch.setattr(_wpp_extracts, "_WORTHWHILE_BYTES", 0)
    text = "LocID,Location,Time,TPopulation1July\n900,World,2020,{}\n"
    path = file(text.format(5))
    first = io.read_population(path)
    with monkeypatch.context() as patch:
        patch.delattr(_wpp_extracts, "stream_un_csv")
        xr.testing.assert_identical(io.read_population(path), first)
    (kept,) = (cache / "wpp").iterdir()
    five, six = np.float64(5).tobytes(), np.float64(6).tobytes()
    assert five in kept.read_bytes()
    kept.write_bytes(kept.read_bytes().replace(five, six))
    assert io.read_population(path).item() == 5000
    monkeypatch.setattr(_wpp_extracts, "_MOST_BYTES", 1.5 * kept.stat().st_size)
    assert io.read_population(file(text.format(70))).item() == 70_000
    assert len(list((cache / "wpp").iterdir())) == 1
    for setting in ("off", str(path)):
        monkeypatch.setenv("JAXMIG_CACHE", setting)
        assert io.read_population(path).item() == 70_000


def test_project_starts_whole_steps_from_the_end(run, un_files):
    result = run("project", "--wpp", un_files, "--end", 2100)
    assert result.status == 0 and "starts in 2025" in result.err


def test_project_names_the_files_that_it_lacks(run):
    result = run("project", "--wpp", ANNUAL.with_name("wpp_indicators_only"))
    names = ["PopulationByAge5GroupSex", "Fertility_by_Age5", "Life_Table_Abridged", "jaxmig fetch"]
    assert result.status == 1 and all(name in result.err for name in names)


@pytest.mark.parametrize("delimiter", ",;")
def test_a_mistyped_variant_is_read_or_noted(file, tmp_path, monkeypatch, delimiter):
    monkeypatch.setenv("JAXMIG_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(_wpp_extracts, "_WORTHWHILE_BYTES", 0)
    rows = ["LocID,Variant,Time,TPopulation1July", "4,Medium,2020,1", "8,Medium.,2020,2"]
    rows += ["12,Meduim,2020,3", "4,Median PI,2020,4", "4,Momentum,2020,5"]
    path = file("\n".join(rows).replace(",", delimiter) + "\n")
    for _ in ("read", "kept"):
        people = io.read_population(path)
        assert people.to_series().to_dict() == {"AFG": 1000, "ALB": 2000}
        assert 'whose variant is "Meduim". Is' in " ".join(people.attrs["notes"])
