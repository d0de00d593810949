import gzip

import numpy as np
import pandas as pd
import pytest

from jaxmig import InputError, io
from jaxmig.tables._flows._demography import period_demography

HEADINGS = "country,year,population,births,deaths\n"


def test_each_period_ends_at_the_next_year(file):
    demography = io.read_demography(
        file(HEADINGS + "NA,2015,100,10,5\nNA,2020,105,8,4\nNA,2024,109,,")
    )
    assert list(demography.region) == ["NAM"]
    assert demography["year1"].to_series().to_dict() == {2015: 2020, 2020: 2024}

    def period(start, end):
        return period_demography(demography, start, end).to_dataarray().values.ravel().tolist()

    assert period(2020, 2024) == [105, 109, 8, 4]
    assert period(2015, 2024) == [100, 109, 18, 9]
    assert period(2015, 2019) == [100, 104, 8, 4]
    with pytest.raises(InputError, match="no population for 2025"):
        period(2020, 2025)
    with pytest.raises(InputError, match="no figures for the sex 'male'"):
        period_demography(demography, 2015, 2020, sex="male")


def test_a_missing_column_is_named(file):
    with pytest.raises(InputError, match="no column for deaths"):
        io.read_demography(file("country,year,population,births\nA,2000,1,1"))


@pytest.mark.parametrize(
    "text",
    [
        "A,15\nB,30",
        "Country,Population (thousands)\nA,0.015\nB,0.03",
        "country,year,population\nA,2000,10\nA,2010,20\nB,2000,30\nB,2010,30",
        "Country Name,2000,2010\nA,10,20\nB,30,30",
        "region,year,sex,age,population\nA,2005,f,0,5\nA,2005,f,5,4\nA,2005,m,0,6\nB,2005,m,0,30",
    ],
)
def test_populations(file, text):
    assert io.read_population(file(text), 2005).to_series().to_dict() == {"A": 15, "B": 30}


def indicators(years):
    keys = "SortOrder,LocID,Notes,ISO3_code,ISO2_code,SDMX_code,LocTypeID,LocTypeName,ParentID,"
    keys += "Location,VarID,Variant,Time,"
    text = f"\ufeff{keys}TPopulation1Jan,TPopulation1July,TPopulationMale1July,"
    text += "TPopulationFemale1July,Births,Births1519,SRB,"
    text += "Deaths,DeathsMale,DeathsFemale,NetMigrations\n"
    places = [
        "1,900,,,,1,1,World,0,World",
        ',1200,,,,,,,,"A, b"',
        "9,516,,NAM,NA,516,4,x,913,Namibia",
    ]
    for place in places:
        for year in years:
            for variant, size in (("2,Medium", 1), ("3,High", 9)):
                births = size * (year - 2000)
                text += f"{place},{variant},{year},1,{year},{year - 1000},1000,"
                text += f"{births},1,150,3,2,1,-1.5\n"
    return gzip.compress(text.encode())


def test_annual_indicators_of_2024(file):
    path = file(indicators(range(2019, 2027)), "wpp/WPP2024_Demographic_Indicators_Medium.csv.gz")
    for source in (path, path.parent):
        demography = io.read_demography(source)
        assert list(demography.region) == ["NAM"]
        period = period_demography(demography, 2020, 2024).sel(region="NAM")
        assert (period["start"], period["end"], period["deaths"]) == (2_020_000, 2_024_000, 12_000)
        assert period["births"] == pytest.approx(1000 * (20 / 2 + 21 + 22 + 23 + 24 / 2))
    girls = period_demography(demography, 2020, 2024, sex="female")["births"]
    assert girls.item() == pytest.approx(period["births"].item() / 2.5)
    assert io.read_population(path).sel(region="World") == 2_024_000


def test_deaths_without_sexes_are_shared_like_the_population(file):
    rows = "".join(f"4,{year},1,3,2,8\n" for year in (2020, 2021))
    path = file("LocID,Time,TPopulationFemale1July,TPopulationMale1July,Births,Deaths\n" + rows)
    demography = io.read_demography(path)
    assert demography["deaths"].sel(year0=2020, region="AFG").values.tolist() == [2000, 6000]
    assert "no deaths by sex" in " ".join(demography.attrs["notes"])


def test_a_folder_without_wpp(file):
    with pytest.raises(InputError, match="nothing of World Population Prospects"):
        io.read_wpp(file("a,b").parent)


@pytest.fixture(scope="module")
def wpp(data):
    return io.read_wpp(data / "wpp2019")


def test_r_tables(wpp):
    world = wpp.sel(region="World")
    assert world["population"].sel(year=1950, sex="female", age=0) == pytest.approx(166_076_751)
    assert world["death_rate"].sel(year0=1950, sex="male", mortality_age=1) == 0.021834084
    assert 5 * world["fertility"].sel(year0=2020).sum() == pytest.approx(2.41799142)
    countries = wpp.isel(region=wpp["is_country"].values)
    assert countries.sizes["region"] == 201
    assert not countries.isnull().any().to_dataarray().any()
    by_area = countries["total_population"].sel(year=2020).sum("sex").groupby("area").sum()
    own = wpp["total_population"].sel(year=2020, region=by_area["area"].values).sum("sex")
    np.testing.assert_allclose(by_area, own, rtol=6e-3)


def test_the_folder_agrees_with_the_demography_file(data):
    folder = io.read_demography(data / "wpp2019").sum("sex")
    tidy = io.read_demography(data / "world/demography.csv").sum("sex")
    assert abs(folder - tidy).max().to_dataarray().max() <= 1
    assert io.read_population(data / "wpp2019").sel(region="TWN") == pytest.approx(23_816_775)


def test_events_derived_for_2015_are_near_those_published_in_2019(data, wpp):
    old = io.read_wpp(data / "wpp2015")
    for name in ("births", "deaths"):
        ours, theirs = (d[name].sel(region="World", year0=2005) for d in (old, wpp))
        np.testing.assert_allclose(ours, theirs, rtol=0.03)
    assert old["mortality_age"].max() == 100
    # Australian women's rates at 100, 105 and 110 in 1950 are 0.454, 0.568 and 0.659.
    oldest = old["death_rate"].sel(region="AUS", sex="female", year0=1950, mortality_age=100)
    assert 0.455 < oldest < 0.47


def test_the_uns_csv_files_give_what_the_r_tables_give(wpp, tmp_path):
    part = wpp.sel(region=["KEN", "Europe"], year=[2015, 2020], year0=[2015])

    def save(name, frame):
        frame = frame.reset_index()
        times = frame.get("year", "2015-2020")
        keys = pd.DataFrame({"LocID": frame["region"].map({"KEN": 404, "Europe": 908})})
        keys = keys.assign(Location=frame["region"], VarID=2, Variant="Medium", Time=times)
        keys = keys.assign(AgeGrp="5-Sep", AgeGrpStart=frame.filter(like="age").iloc[:, 0])
        keys.join(frame.filter(regex="^[A-Z]|mx")).to_csv(
            tmp_path / f"WPP2019_{name}.csv", index=False
        )

    people = part["population"].to_series().unstack("sex") / 1000
    save("PopulationByAgeSex", people.rename(columns={"female": "PopFemale", "male": "PopMale"}))
    save(
        "Fertility_by_Age",
        (1000 * part["fertility"].sel(age=slice(15, 45))).to_series().rename("ASFR"),
    )
    save("Life_Table", part["death_rate"].rename(sex="Sex").to_series().rename("mx"))
    found = io.read_wpp(tmp_path)
    for name in ("population", "fertility", "death_rate"):
        assert found[name].dims == part[name].dims
        np.testing.assert_allclose(found[name], part[name])


def test_every_table_by_place_can_be_added_up_over_a_column(file):
    path = file(
        "country,year,sex,age,setting,population,births,deaths\n"
        "DEU,2020,F,0,urban,60,6,3\nDEU,2020,F,0,rural,20,2,1\n"
    )
    assert io.read_population(path, sum_over=["setting"]).item() == 80
    assert io.read_demography(path, sum_over="setting")["births"].item() == 8
    by_age = io.read_by_age(path, "population", sum_over=["setting"])
    assert by_age.item() == 80
