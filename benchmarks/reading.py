"""Reading should take time in proportion to the file. pandas, with no checks, stands beside it."""

import csv
import tempfile
from pathlib import Path

import pandas as pd
from harness import DATA, against_target, heading, timed

from jaxmig import io

COPIES = 10


def longer(source, target, first_row, copies):
    """The file with its rows repeated, each time forty years later."""
    with open(source, encoding="utf-8", newline="") as file:
        rows = list(csv.reader(file))
    with open(target, "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerows(rows[:first_row])
        for copy in range(copies):
            writer.writerows([int(row[0]) + 40 * copy, *row[1:]] for row in rows[first_row:])
    return target


def with_pandas(path):
    """The least that gives the same array, with no checks and no cleaning."""
    frame = pd.read_csv(path, keep_default_na=False)
    return frame.set_index(["year", "sex", "orig", "dest"])["stock"].to_xarray().fillna(0)


def main():
    heading("Reading and writing files")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file, first_row in (("un_2020.csv", 1), ("un_2019_sheet.csv", 16)):
            source = DATA / "stocks" / file
            larger = longer(source, folder / file, first_row, COPIES)
            one, many = (timed(lambda p=path: io.read_stocks(p), 3) for path in (source, larger))
            assert many.result.sum() == COPIES * one.result.sum()
            print(f"  {file}: {one}; {COPIES} times as long a file: {many}")
            against_target("time for ten times the file", many.warm / one.warm, at_most=12)

        source = DATA / "stocks" / "un_2020.csv"
        peer = timed(lambda: with_pandas(source), 3)
        assert peer.result.sum() == io.read_stocks(source).sum()
        print(f"  un_2020.csv by pandas and xarray, unchecked: {peer}")
        print(f"  the WPP 2019 folder: {timed(lambda: io.read_wpp(DATA / 'wpp2019'), 2)}")

        # The published flows are whole persons, and estimates have all their digits.
        frame = io.flows_frame(
            io.read_covariates(DATA / "flows" / "abel_cohen.csv.gz") * 1.0001 / 3
        )
        ours = timed(lambda: io.write_table(folder / "ours.csv", frame), 3)
        peer = timed(lambda: frame.to_csv(folder / "peer.csv", index=False), 1)
        print(f"  writing {len(frame):,} rows of six methods: {ours}; pandas: {peer}")


if __name__ == "__main__":
    main()
