import numpy as np
import pandas as pd
import pytest
import stand_ins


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
