"""The files here have the layouts that bayesTFR's `do.convert.trajectories` writes."""

import numpy as np
import pytest

from jaxmig import InputError
from jaxmig.io import read_trajectories

PLACES = {276: "Germany", 4: "Afghanistan", 410: "Korea, Republic of"}
FIVE = [("2015-2020", 2018), ("2020-2025", 2023), ("2025-2030", 2028)]
ANNUAL = [(2023, 2023), (2024, 2024), (2025, 2025)]
TRAJECTORIES = [1, 11, 101]  # the export thins them, and keeps their numbers


def value(level, code, year, trajectory):
    return round(level + code / 1000 + (year - 2018) / 100 + trajectory / 100_000, 5)


def export(folder, heading="TF", level=1.2, periods=FIVE):
    folder.mkdir(parents=True, exist_ok=True)
    rows = [(period, year, k) for k in TRAJECTORIES for period, year in periods]
    long = [f"{c},{p},{y},{k},{value(level, c, y, k)}" for c in PLACES for p, y, k in rows]
    (folder / "ascii_trajectories.csv").write_text(
        "\n".join([f"LocID,Period,Year,Trajectory,{heading}", *long, ""])
    )
    top = [[" ", " ", "LocID", *PLACES], ["Period", "Year", "Trajectory", *PLACES.values()]]
    wide = [",".join(f'"{cell}"' for cell in row) for row in top]
    wide += [
        ",".join(map(str, [*row, *(value(level, c, *row[1:]) for c in PLACES)])) for row in rows
    ]
    (folder / "ascii_trajectories_wide.csv").write_text("\n".join([*wide, ""]))
    return folder / "ascii_trajectories.csv"


@pytest.mark.parametrize("name", ["ascii_trajectories.csv", "ascii_trajectories_wide.csv", ""])
@pytest.mark.parametrize(
    ("periods", "year0", "width"), [(FIVE, [2015, 2020, 2025], 5), (ANNUAL, [2023, 2024, 2025], 1)]
)
def test_fertility_long_and_wide(tmp_path, name, periods, year0, width):
    export(tmp_path, periods=periods)
    found = read_trajectories(tmp_path / name)
    assert (found.attrs["measure"], found.dims) == ("tfr", ("trajectory", "region", "year0"))
    assert found["region"].to_numpy().tolist() == ["AFG", "DEU", "KOR"]
    assert found["trajectory"].to_numpy().tolist() == TRAJECTORIES
    assert found["year0"].to_numpy().tolist() == year0
    assert (found["year1"] - found["year0"] == width).all()
    wanted = [[value(1.2, 276, year, k) for _, year in periods] for k in TRAJECTORIES]
    np.testing.assert_array_equal(found.sel(region="DEU"), wanted)
    assert not found.attrs["notes"]


@pytest.mark.parametrize(("women", "men"), [("predictions", "predictions/joint_male"), ("F", "M")])
def test_life_expectancy_of_both_sexes(tmp_path, women, men):
    files = export(tmp_path / women, "e0", 80), export(tmp_path / men, "e0", 75)
    both = read_trajectories(tmp_path)
    assert (both.attrs["measure"], both.dims[-1]) == ("e0", "sex")
    np.testing.assert_allclose(both.sel(sex="female") - both.sel(sex="male"), 5)
    for file, sex in zip(files, ["female", "male"], strict=True):
        one = read_trajectories(file.with_name("ascii_trajectories_wide.csv"))
        assert one.equals(both.sel(sex=[sex]))
        assert not one.attrs["notes"]
    export(tmp_path / men, "e0", 75, FIVE[:2])
    with pytest.raises(InputError, match="Export both sexes in one call"):
        read_trajectories(tmp_path)


@pytest.mark.parametrize(
    ("name", "sex", "guessed"),
    [
        ("e0_male.csv", "male", False),
        ("e0_female.csv", "female", False),
        ("e0Mtraj.csv", "male", False),
        ("Mexico.csv", "female", True),
    ],
)
def test_the_sex_of_a_file_that_was_moved(tmp_path, name, sex, guessed):
    found = read_trajectories(export(tmp_path, "e0", 75).rename(tmp_path / name))
    assert found["sex"].item() == sex
    assert any("taken as women's" in note for note in found.attrs["notes"]) == guessed


def test_middle_years_stand_for_their_periods(tmp_path):
    (tmp_path / "t.csv").write_text("LocID,Year,Trajectory,TF\n276,2023,1,1.5\n276,2028,1,1.6\n")
    found = read_trajectories(tmp_path / "t.csv")
    assert found["year0"].to_numpy().tolist() == [2020, 2025]
    assert found["year1"].to_numpy().tolist() == [2025, 2030]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda lines: lines[:-1], "no value for trajectory 101, region KOR, year 2025"),
        (lambda lines: [*lines, lines[-1]], "both are"),
        (lambda lines: [*lines[:-1], "410,2025-2030,2028,101,NA"], "row 28.*missing"),
        (lambda lines: [*lines[:-1], "410,2025-2030,2028,101,81"], "81 is not between 0 and 15"),
        (lambda lines: ["LocID,Period,Year,Trajectory,Mig", *lines[1:]], "TF or e0"),
    ],
)
def test_a_faulty_file_is_refused(tmp_path, change, message):
    path = export(tmp_path)
    path.write_text("\n".join(change(path.read_text().splitlines())))
    with pytest.raises(InputError, match=message):
        read_trajectories(path)
