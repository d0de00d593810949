import gzip

import openpyxl
import pyarrow as pa
import pytest
from pyarrow import parquet

from jaxmig import InputError, io
from jaxmig.io import _options


def test_a_huge_file_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as sparse:
        sparse.truncate(_options.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 1,000 MB"):
        io.read_flows(tmp_path / "huge.csv")


def test_unpacked_size(file, workbook, monkeypatch):
    monkeypatch.setattr(_options, "MAX_UNPACKED_BYTES", 10_000)
    for path in (file(gzip.compress(b"A,1\n" * 3000)), workbook({"a": [["A", 1]] * 3000})):
        with pytest.raises(InputError, match="unpacks to more than the limit"):
            io.read_vector(path)


def test_a_small_file_that_unpacks_to_gigabytes(file):
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        io.read_flows(file(gzip.compress(b"A,B,1\n" * 1_000_000) * 400))


def test_a_stray_cell_in_the_far_corner(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "stray.xlsx")
    with pytest.raises(InputError, match="1,048,576 rows and 16,384 columns"):
        io.read_table(tmp_path / "stray.xlsx")


def test_regions_and_cells(file):
    rows = "".join(f"a{i},b{i},1\n" for i in range(6000))
    with pytest.raises(InputError, match="limit of 10,000 regions"):
        io.read_flows(file(f"orig,dest,flow\n{rows}"))
    rows = "".join(f"{1900 + i % 100},a{i},a{i},1\n" for i in range(2000))
    with pytest.raises(InputError, match="400,000,000 cells"):
        io.read_flows(file(f"year,orig,dest,flow\n{rows}"))


@pytest.mark.parametrize(
    "encoding", [{}, {"use_dictionary": False, "column_encoding": {"orig": "DELTA_BYTE_ARRAY"}}]
)
def test_a_parquet_file_that_repeats_a_long_text(tmp_path, monkeypatch, encoding):
    monkeypatch.setattr(_options, "MAX_UNPACKED_BYTES", 3_000_000)
    table = pa.table({"orig": ["x" * 5000] * 2000, "flow": [1] * 2000})
    parquet.write_table(table, tmp_path / "small.parquet", **encoding)
    assert parquet.read_metadata(tmp_path / "small.parquet").row_group(0).total_byte_size < 1e6
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        io.read_flows(tmp_path / "small.parquet")
