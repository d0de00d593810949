import numpy as np
import pandas as pd
import pytest
import stand_ins
import xarray as xr

from jaxmig import InputError, io, tables


def test_a_closed_method_agrees_with_the_demography_and_the_screen_says_why(run, un_files):
    options = ["--period", "2015", "--method", "da_min_closed", "--method", "sd_drop_neg"]
    files = ["--out", "flows.csv", "--net", "net.csv"]
    done = run("flows", un_files / stand_ins.STOCKS, "--wpp", un_files, *options, *files)
    assert done.status == 0 and "da_min_closed, agreement is by construction" in done.out
    net = pd.read_csv("net.csv").set_index(["method", "region"])
    flows = pd.read_csv("flows.csv").set_index(["orig", "dest"])["sd_drop_neg"]
    gains = flows.groupby("dest").sum() - flows.groupby("orig").sum()
    np.testing.assert_allclose(net.loc["sd_drop_neg", "estimated"][gains.index], gains, atol=1e-3)
    closed = net.loc["da_min_closed"]
    assert closed["gap"].abs().sum() < 1e-3 * closed["reference"].abs().sum()


@pytest.fixture
def censuses(run):
    """Two regions in which half of each cohort survives, and ten children move from A to B."""
    counts = {(2000, "A"): [40, 40, 20], (2000, "B"): [80, 20, 20]}
    counts |= {(2005, "A"): [9, 10, 30], (2005, "B"): [9, 50, 20]}
    rows = [
        (year, region, "male", age, n)
        for (year, region), own in counts.items()
        for age, n in zip(["0-4", "5-9", "10+"], own, strict=True)
    ]
    pd.DataFrame(rows, columns=["year", "region", "sex", "age", "population"]).to_csv(
        "p.csv", index=False
    )
    pd.DataFrame({"age": ["5-9", "10+"], "ratio": 0.5}).to_csv("s.csv", index=False)


@pytest.mark.parametrize("survival", ["census", "s.csv"])
def test_the_residual_of_two_censuses(run, censuses, survival):
    files = ["--out", "net.csv", "--totals", "totals.csv"]
    done = run("residual", "--population", "p.csv", "--survival", survival, *files)
    assert done.status == 0 and "have no estimate" in done.err, done.err
    assert pd.read_csv("net.csv")["net_migration"].tolist() == [-10, 0, 10, 0]
    assert pd.read_csv("totals.csv")["total"].tolist() == [-10, 10]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("residual", "Give --wpp"),
        ("residual --population p.csv", "--mortality FILE, --survival FILE or --survival census"),
        ("residual --population p.csv --survival census --out p.csv", "p.csv"),
        ("residual --population p.csv --survival census --nation C", "not among A, B"),
        ("indices p.csv --by type", "sex or age"),
        ("indices p.csv --ages --distance s.csv", "Give no others"),
        ("flows p.csv --wpp . --out f.csv --net n.csv --by type", "without --by"),
    ],
)
def test_a_mistake_gets_one_line(run, censuses, command, message):
    done = run(*command.split())
    assert done.status == 1 and message in done.err and done.err.count("\n") == 1


def test_indices_by_period_and_sex(run):
    rows = [("A", "B", "female", 30), ("B", "A", "female", 10), ("A", "B", "male", 5)]
    flows = pd.DataFrame(rows, columns=["orig", "dest", "sex", "flow"])
    people = [(place, sex, n) for place in "AB" for sex, n in [("female", 200), ("male", 50)]]
    people = pd.DataFrame(people, columns=["region", "sex", "population"])
    for frame, path in [(flows, "f.csv"), (people, "p.csv")]:
        frame.merge(pd.Series([2000, 2005], name="year"), how="cross").to_csv(path, index=False)
    done = run("indices", "f.csv", "--population", "p.csv", "--by", "sex", "--out", "i.csv")
    assert done.status == 0 and "migrants per 100 people" in done.out, done.err
    found = pd.read_csv("i.csv").set_index("sex")[["crude_intensity", "effectiveness"]]
    np.testing.assert_allclose(found.loc[["female", "male"]], [[10, 50]] * 2 + [[5, 100]] * 2)
    done = run(
        "indices", "f.csv", "--population", "p.csv", "--by", "sex", "--population-unit", "0.001"
    )
    assert "more migrants than people" in done.err


@pytest.mark.parametrize("heading", ["mx", "nMx", "m(x)", "Death rate", "Central rate m(x,n)"])
def test_a_life_table_gives_its_death_rates(tmp_path, heading):
    columns = {"age": [0, 5], "n": 5, "nqx": [0.05, 1], heading: [0.01, 0.2], "lx": [1, 0.95]}
    pd.DataFrame(columns | {"Lx": [4.9, 4.7], "ex": [9.6, 5]}).to_csv(
        tmp_path / "t.csv", index=False
    )
    rates = io.read_by_age(tmp_path / "t.csv", "death_rate")
    assert rates.dims == ("age",) and rates.values.tolist() == [0.01, 0.2]
    with pytest.raises(InputError, match="probabilities of dying"):
        io.read_by_age(tmp_path / "t.csv", "death_rate", column="nqx")


@pytest.mark.parametrize(
    ("name", "heading"),
    [
        *(("death_rate", h) for h in ("qx", "nqx", "q(x)", "5qx", "lx", "nLx", "ex", "survival")),
        ("death_rate", "Probability of dying"),
        *(("survival", h) for h in ("qx", "mx", "lx", "px")),
    ],
)
def test_no_other_column_of_a_life_table_is_taken_in_its_place(tmp_path, name, heading):
    (tmp_path / "t.csv").write_text(f"age,{heading}\n0,0.5\n5,0.6\n")
    with pytest.raises(InputError, match=r"are needed.*column mx"):
        io.read_by_age(tmp_path / "t.csv", name)


def test_a_missing_cell_of_a_census_is_named(run, censuses):
    pd.read_csv("p.csv").drop(index=7).to_csv("p.csv", index=False)
    done = run("residual", "--population", "p.csv", "--survival", "s.csv")
    assert "check: The population has no figure for A, 2005, male, age 5." in done.err
    done = run("residual", "--population", "p.csv", "--survival", "census")
    assert done.status == 1 and "A, 2005, male, age 5." in done.err


def test_censuses_out_of_step_with_the_ages_get_advice(run, censuses):
    pd.read_csv("p.csv").replace({"year": {2005: 2006}}).to_csv("p.csv", index=False)
    err = run("residual", "--population", "p.csv", "--survival", "census").err
    assert "single years of age" in err and "--method vital with --demography" in err
    assert "--demography" in run("residual", "--population", "p.csv", "--method", "vital").err


@pytest.fixture
def handed(monkeypatch):
    """What `jaxmig indices` hands to the library, which then has nothing to compile."""
    seen = {}

    def record(flows, population, distance, **_):
        seen.update(flows=flows, population=population, distance=distance)
        return xr.Dataset({"migrants": flows.sum()}, attrs={"notes": []})

    monkeypatch.setattr(tables, "migration_indices", record)
    return seen


def test_indices_from_the_columns_of_the_flows_own_file(run, handed):
    rows = [
        (year, *row)
        for year in (2000, 2005)
        for row in [("A", "B", 30, 7, 0.3, 0.1), ("B", "A", 10, 3, 0.1, 0.3)]
    ]
    names = ["year", "orig", "dest", "flow", "dist_km", "orig_pop", "dest_pop"]
    pd.DataFrame(rows, columns=names).to_csv("f.csv", index=False)
    assert "as in --distance dist_km" in run("indices", "f.csv", "--distance", "f.csv").err
    twice = ["indices", "f.csv", "--distance", "f.csv", "--column", "f.csv:dist_km"]
    assert "as in --where f.csv:year=2005" in run(*twice).err
    named = ["indices", "f.csv", "--distance", "dist_km", "--population", "dest_pop"]
    for command in ([*twice, "--where", "f.csv:year=2005"], [*named, "--population-unit", "1000"]):
        done = run(*command, "--out", "i.csv")
        assert done.status == 0, done.err
        corridor = {"origin": "A", "destination": "B"}
        assert (handed["flows"].sel(corridor) == 30).all()
        assert (handed["distance"].sel(corridor) == 7).all()
    assert handed["population"].sel(year=2005).to_series().to_dict() == {"A": 300, "B": 100}


def test_the_gmr_is_divided_by_the_interval(run):
    pd.DataFrame({"age": range(100), "migrants": 5, "population": 100}).to_csv("a.csv", index=False)
    assert "add --ages" in run("indices", "a.csv").err
    assert "--interval 5" in run("indices", "a.csv", "--ages").err
    done = run("indices", "a.csv", "--ages", "--interval", "5", "--out", "i.csv")
    assert "--interval" not in done.err and pd.read_csv("i.csv")["gmr"][0] == pytest.approx(1)


def test_flows_by_age_need_no_population_and_a_sample_is_no_heading(run, handed):
    flows = {"orig": ["A", "B"], "dest": ["B", "A"], "age": 0, "flow": 2, "sample_share": 0.125}
    pd.DataFrame(flows).to_csv("f.csv", index=False)
    done = run("indices", "f.csv", "--by", "age")
    assert "migrants" in done.out and "0.125" not in done.out and "--population by age" in done.err
