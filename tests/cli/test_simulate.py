from pathlib import Path

import pandas as pd
import pytest

FLOWS = """year0,orig,dest,da_pb_closed
2015,MEX,USA,300
2015,MEX,NAM,50
2015,USA,MEX,80
2015,USA,NAM,20
2015,NAM,USA,10
2015,NAM,MEX,5
"""


@pytest.fixture
def files(run):
    Path("flows.csv").write_text(FLOWS)
    Path("people.csv").write_text("country,population\nMexico,1000\nUSA,2000\nNamibia,100\n")
    return "simulate", "flows.csv", "--population", "people.csv"


def test_the_walk_with_a_diaspora(run, files):
    Path("quotas.csv").write_text("dest,quota\nUSA,120\n")
    Path("stocks.csv").write_text("year,orig,dest,stock\n2015,MEX,USA,400\n2015,USA,MEX,30\n")
    options = "--quotas quotas.csv --stocks stocks.csv --diaspora 2 --periods 2 --replicates 30"
    result = run(
        *files, *options.split(), "--out", "out", "--persons", "p.parquet", "--plot", "p.png"
    )
    assert result.status == 0, result.err
    regions = pd.read_csv("out/regions.csv").set_index(["year0", "region"])
    assert regions.loc[(2020, "USA"), ["arrivals_lower", "arrivals_upper"]].tolist() == [120, 120]
    assert regions.population.sum() == pytest.approx(2 * 3100)
    persons = pd.read_parquet("p.parquet")
    assert persons.id.tolist() == list(range(3100))
    assert ((persons.birthplace == "MEX") & (persons.origin == "USA")).sum() == 400
    assert ((persons.residence_2020 != "USA") & (persons.residence_2025 == "USA")).sum() == 120
    assert "Largest flows" in result.out and Path("p.png").stat().st_size

    same = run(*files, *options.split())
    assert same.out == result.out != run(*files, *options.split(), "--seed", 1).out


def test_quotas_by_year_with_births_and_deaths(run, files):
    rows = [
        f"{place},{year},{people},{people // 5},{people // 10}"
        for place, people in (("MEX", 10_000), ("USA", 20_000), ("NAM", 1000))
        for year in (2015, 2020, 2025, 2030)
    ]
    Path("people.csv").write_text("\n".join(["country,year,population,births,deaths", *rows]))
    Path("quotas.csv").write_text("year,dest,quota\n2015,MEX,7\n2020,USA,0\n2025,USA,100\n")
    options = "--quotas quotas.csv --periods 3 --births-and-deaths --out out"
    result = run(*files, *options.split())
    assert result.status == 0, result.err
    assert "all 31,000 persons" in result.out and "are born" in result.out
    regions = pd.read_csv("out/regions.csv").set_index(["region", "year0"])
    assert regions.arrivals["MEX"].tolist() == [7, 7, 7]
    assert (
        regions.arrivals["USA"].tolist()[1:] == [0, 100] and regions.turned_away["USA", 2015] == 0
    )
    world = regions.groupby("year0").sum()
    assert world.population.tolist() == (31_000 + (world.births - world.deaths).cumsum()).tolist()
    assert world.births[2015] == pytest.approx(6200, abs=4 * 6200**0.5)
    assert world.deaths[2015] == pytest.approx(3100, abs=4 * 3100**0.5)
    assert "no population for 2035" in run(*files, "--births-and-deaths", "--periods", 9).err


def test_histories_at_the_rates_of_the_flows(run, files):
    Path("policies.csv").write_text("dest,utility\nNamibia,-50\n")
    options = "--histories --policies policies.csv --born 2000 --end-date 2030-06-30 --replicates 3"
    result = run(*files, *options.split(), "--episodes", "e.csv", "--out", "out", "--plot", "p.svg")
    assert result.status == 0, result.err
    assert "standard schedule" in result.err and "MEX>USA" in result.out
    assert "Nobody dies" in " ".join(result.out.split())
    stays = pd.read_csv("e.csv")
    assert set(stays.end_date[stays.censored]) == {"2030-06-30"}
    assert set(stays.born.str[:4]) == {"2000"} and stays.born.nunique() > 300
    assert set(stays.destination.dropna()) == {"MEX", "USA"}
    ages = pd.read_csv("out/ages.csv").set_index("age")
    assert ages.moves_upper[22] > ages.moves_lower[22] > 0 == ages.moves_upper[31]


def test_the_whole_world_from_the_published_flows(run, data):
    flows, people = data / "flows/abel_cohen.csv.gz", data / "world/demography.csv"
    result = run("simulate", flows, "--population", people, "--year", 2020, "--out", "out")
    assert result.status == 0, result.err
    regions = pd.read_csv("out/regions.csv", keep_default_na=False)
    assert len(regions) == 200
    assert regions.population.sum() == pytest.approx(7.8e9, rel=0.01)
    assert regions.arrivals.sum() == pytest.approx(95.86e6 * 7.79 / 7.38, rel=0.03)


@pytest.mark.parametrize(
    "options, message",
    [
        ("--example", "either"),
        ("--histories --periods 2", "--periods belongs to the walk"),
        ("--episodes e.csv", "--episodes needs --histories"),
        ("--histories --ages 50-15", "--ages"),
        ("--histories --compare", "--compare needs --policies or --opportunities"),
        ("--histories --mortality wpp", "--wpp data"),
        ("--histories --mortality 8", "not for each 1,000"),
        ("--rounds many", "--rounds"),
        ("--must-move", "--must-move needs --rounds"),
        ("--level 95", "--level"),
        ("--persons flows.csv", "is an input"),
    ],
)
def test_bad_options(run, files, options, message):
    result = run(*files, *options.split())
    assert result.status == 1 and message in result.err
    assert sorted(path.name for path in Path().iterdir()) == ["flows.csv", "people.csv"]


@pytest.mark.parametrize(
    "options, message",
    [
        ("--replicates 0", "--replicates is 0"),
        ("--size -5", "--size is -5"),
        ("--periods 0", "--periods is 0"),
        ("--chunk-size 0", "--chunk-size is 0"),
        ("--seed -1", "--seed must be"),
        ("--diaspora nan", "--diaspora is nan"),
        ("--histories --born 31.12.1997", "--born must be a date"),
        ("--histories --born 1997 --end-date soon", "--end-date must be a date"),
        ("--histories --mortality absent.csv", "absent.csv"),
        ("--histories --policies absent.csv", "absent.csv"),
        ("--out people.csv", "is a file, not a folder"),
        ("--out .", "is an input"),
        ("--plot people.csv/p.png", "is a file, not a folder"),
        ("--histories --persons a.csv --episodes a.csv", "a.csv"),
    ],
)
def test_a_wrong_option_is_found_before_the_flows_are_read(run, files, options, message):
    Path("flows.csv").write_text("")
    result = run(*files, *options.split())
    assert result.status == 1 and message in result.err


def test_histories_with_deaths_and_a_policy(run, files):
    Path("offers.csv").write_text("dest,factor\nNamibia,5\n")
    Path("deaths.csv").write_text("country,age,rate\nMEX,0+,0.02\nUSA,0+,0.01\nNAM,0+,0\n")
    options = "--histories --opportunities offers.csv --compare --mortality deaths.csv --size 2000"
    result = run(*files, *options.split(), "--biograph", "b.csv", "--out", "out", "--plot", "p.svg")
    assert result.status == 0, result.err
    assert "a sample of 2,000 persons" in result.out and "with the policy" in result.out
    assert "Deaths by age" in Path("p.svg").read_text()
    assert "with the policy" in Path("p.svg").read_text()
    assert pd.read_csv("out/ages.csv").sample_share[0] == pytest.approx(2000 / 3100)
    effect = pd.read_csv("out/effect.csv").set_index("region")
    assert effect.arrivals_after["NAM"] > 3 * effect.arrivals_before["NAM"] > 0
    deaths = pd.read_csv("out/deaths.csv").groupby("residence").sum()
    expected = deaths.person_years * [0.02, 0, 0.01]
    assert (abs(deaths.deaths - expected) <= 4 * expected**0.5).all()
    lives = pd.read_csv("b.csv")
    assert lives.path.str.endswith("X").sum() == deaths.deaths.sum()
    assert lives.places[lives.path == "ACX"].unique().tolist() == ["MEX>USA>dead"]
    occupancy = pd.read_csv("out/occupancy.csv")
    assert set((occupancy.persons + occupancy.dead).groupby(occupancy.age).sum()) == {2000}

    assert run(*files, *options.replace("--compare", "").split(), "--out", "out").status == 0
    assert Path("out/deaths.csv").exists() and not Path("out/effect.csv").exists()
