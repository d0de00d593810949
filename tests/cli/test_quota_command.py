from pathlib import Path

import pandas as pd
import pytest

FILES = {
    "flows.csv": "year0,orig,dest,da_pb_closed\n2010,MEX,USA,50\n2010,CAN,USA,10\n2010,MEX,CAN,90\n"
    "2015,MEX,USA,80\n2015,CAN,USA,20\n2015,MEX,CAN,10\n",
    "people.csv": "country,population\nMexico,1000\nCanada,400\nUnited States,3000\n",
    "quotas.csv": "dest,quota\nUnited States,50\n",
    "corridors.csv": "orig,dest,quota\nMEX,USA,30\n",
    "shared.csv": "dest,quota\nNorth,45\n",
    "blocs.csv": "country,bloc\nUSA,North\nCanada,North\n",
    "years.csv": "year,dest,quota\n2015,USA,50\n2020,USA,25\n",
    "negative.csv": "dest,quota\nUSA,-5\n",
    "unknown.csv": "dest,quota\nUSA,5\nFrance,5\n",
}
INPUTS = "flows.csv", "--population", "people.csv"


@pytest.fixture
def quota(run):
    for name, text in FILES.items():
        Path(name).write_text(text)
    return lambda *arguments: run("quota", *arguments)


def flows(name="flows", column="flow"):
    table = pd.read_csv(f"out/{name}.csv").set_index(["orig", "dest"])[column]
    return table[table != 0].round(9).to_dict()


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ([], (80, 20, 10)),
        (["--quotas", "quotas.csv"], (40, 10, 10)),
        (["--quotas", "corridors.csv"], (30, 20, 10)),
        (["--quotas", "years.csv", "--where", "years.csv:year=2020"], (20, 5, 10)),
        (["--quota-period", 2010], (48, 12, 10)),
        (["--period", 2010, "--quota-period", 2015], (50, 10, 10)),
        (["--quotas", "shared.csv", "--blocs", "blocs.csv"], (40, 20, 5)),
    ],
)
def test_quotas_from_files(quota, options, expected):
    result = quota(*INPUTS, *options, "--out", "out")
    assert result.status == 0, result.err
    corridors = [("MEX", "USA"), ("CAN", "USA"), ("MEX", "CAN")]
    assert flows() == dict(zip(corridors, expected, strict=True))


def test_a_what_if_with_its_picture(quota):
    options = "--quotas", "quotas.csv", "--rounds", "all", "--must-move", "--plot", "out/cut.svg"
    result = quota(*INPUTS, *options, "--what-if", "USA −10%", "--out", "out")
    assert result.status == 0, result.err
    assert flows("what_if_flows", "substitution") == {("MEX", "USA"): -4, ("MEX", "CAN"): 4}
    assert flows("what_if_flows", "level") == {("CAN", "USA"): -1}
    assert "Lose their destination: 5. Go elsewhere: 4." in result.out
    assert "from 50 to 45" in result.err
    assert "<svg" in Path("out/cut.svg").read_text("utf-8")


def test_the_example_gives_the_papers_totals(quota):
    result = quota("--example", "--plot", "six.png")
    assert "Want to move: 44.28. Move: 36.85. Miss their first choice: 7.43" in result.out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "either a file of flows or --example"),
        (["flows.csv"], "no stayers"),
        ([*INPUTS, "--quotas", "negative.csv"], "found -5 at destination USA"),
        ([*INPUTS, "--quotas", "unknown.csv"], "unknown destination France"),
        ([*INPUTS, "--quotas", "years.csv"], "several years"),
        ([*INPUTS, "--what-if", "FRA -10%"], "names FRA"),
        ([*INPUTS, "--rounds", "many"], "--rounds takes"),
        ([*INPUTS, "--must-move"], "--rounds all"),
        ([*INPUTS, "--period", 1990], "2010"),
        ([*INPUTS, "--out", "-"], "takes a folder"),
        ([*INPUTS, "--out", "result.csv"], "takes a folder"),
        ([*INPUTS, "--out", "."], "flows.csv"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(quota, arguments, message):
    result = quota("--out", "out", *arguments)
    assert result.status == 1
    assert message in result.err.splitlines()[-1] and result.err.count("--where") < 2
    assert {path.name: path.read_text() for path in Path().iterdir()} == FILES
