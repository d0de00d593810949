from pathlib import Path

import pytest
import typer

from jaxmig import InputError, io
from jaxmig.cli._reading import Reading, with_reading


def call(action, line):
    app, results = typer.Typer(), []

    @app.command()
    @with_reading
    def command(first: Path, second: Path, *, reading: Reading):
        results.extend([action(first, reading.main(first)), action(second, reading.other(second))])

    app(line.split(), standalone_mode=False)
    return results


def test_each_option_reaches_its_file():
    line = "a.xlsx dir/b.xlsx --decimal , --sheet 2 --sheet b.xlsx:Q --column origin=x --column y"
    line += " --where age=0 --where age=5 --header-row dir/b.xlsx:3 --keep-labels"
    first, second = call(lambda path, options: options, line)
    assert first == {
        "decimal": ",",
        "sheet": "2",
        "column": "y",
        "columns": {"origin": "x"},
        "where": {"age": ["0", "5"]},
        "countries": False,
    }
    assert second == {"decimal": ",", "sheet": "Q", "header_row": 3}


def test_a_message_about_another_file_says_how_to_aim_the_option(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a.csv").write_text("A,1")
    Path("b.csv").write_text("name,low,high\nA,1,2")

    def read(path, options):
        return io.read_vector(path, **options).item()

    with pytest.raises(InputError, match=r"write --column b\.csv:VALUE"):
        call(read, "a.csv b.csv")
    assert call(read, "a.csv b.csv --column b.csv:high") == [1, 2]


def test_each_table_of_pairs_shows_its_largest_corridor(tmp_path, capsys):
    (tmp_path / "a.csv").write_text("to \\ from,A,B\nA,0,5\nB,1,0")
    (tmp_path / "b.csv").write_text("orig,dest,flow\nC,C,99\nC,D,7\nD,C,2")
    call(lambda path, options: io.read_flows(path, **options), f"{tmp_path}/a.csv {tmp_path}/b.csv")
    assert [line.split(": ")[-1] for line in capsys.readouterr().err.splitlines()] == [
        "the largest corridor is from B to A, with 5.",
        "the largest corridor is from C to D, with 7.",
    ]
