"""What the commands' pictures say, also of a table that an earlier command wrote."""

from pathlib import Path

import pytest

from jaxmig import plot


@pytest.fixture
def figures(monkeypatch):
    """The figures that the commands draw, in turn."""
    drawn, overview = [], plot.overview

    def keep(*arguments, **options):
        drawn.append(overview(*arguments, **options).figure)
        return plot.panels()[0]

    monkeypatch.setattr(plot, "overview", keep)
    return drawn


def test_a_sample_of_women_stays_one_from_command_to_command(run, figures):
    rows = "".join(f"2020,2024,female,{row}\n" for row in ("MEX,USA,800", "USA,MEX,200"))
    Path("women.csv").write_text(f"year0,year1,sex,orig,dest,flow\n{rows}")
    Path("people.csv").write_text("country,population\nMEX,10000\nUSA,30000\n")
    people, picture = ("--population", "people.csv"), ("--plot", "a.png")
    walk = run("simulate", "women.csv", *people, "--size", 2000, "--out", "walk", *picture)
    cut = run("quota", "walk/flows.csv", *people, "--what-if", "USA -10%", *picture)
    assert (walk.status, cut.status) == (0, 0), walk.err + cut.err
    assert "each person stands for 20" in " ".join(cut.err.split())
    assert [figure.get_suptitle() for figure in figures] == [
        "Simulated moves, 2020-2024, female, a sample of 1 in 20, one draw",
        "What if the USA has 10% fewer places?\n"
        "2020-2024, female, a sample of 1 in 20, lottery rule",
    ]


def test_the_example_counts_millions(run, figures):
    assert run("quota", "--example", "--plot", "a.png").status == 0
    assert figures[0].axes[1].get_xlabel().startswith("Millions of persons")


def test_an_unknown_name_in_a_change_points_to_blocs(run):
    assert "--blocs" in run("quota", "--example", "--what-if", "Nordics -10%").err


def test_a_projection_names_its_scenario(run, figures, un_files):
    result = run("project", "--wpp", un_files, "--end", 2030, "--of", "DEU", "--plot", "a.png")
    assert result.status == 0, result.err
    assert figures[0].get_suptitle() == "Projection 2025-2030, scenario mzero"
