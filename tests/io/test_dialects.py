"""However a table was saved, it reads the same, or the error names the cause."""

import csv
import gzip
import io as streams
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jaxmig import InputError, io

LABELS = ["Nord", "Süd-West", "Île, la", 'Le "Cap"', "NA zone", "São; Tomé"]
STYLES = [(".", ""), (".", ","), (".", " "), (".", "'"), (",", ""), (",", "."), (",", "\xa0")]
many = settings(max_examples=100, suppress_health_check=[HealthCheck.function_scoped_fixture])


def spell(value, decimal, group):
    text = f"{value:,.2f}".removesuffix(".00")
    return text.translate({ord(","): group, ord("."): decimal})


@st.composite
def tables(draw):
    labels = draw(st.lists(st.sampled_from(LABELS), min_size=2, max_size=4, unique=True))
    cents = st.one_of(st.integers(0, 10**11), st.integers(0, 3000).map(lambda n: 100 * n))
    size = len(labels)
    cells = (
        np.reshape(draw(st.lists(cents, min_size=size**2, max_size=size**2)), (size, size)) / 100
    )
    # One figure with decimals shows which mark is which.
    cells[0, 1] = 1234.25
    return labels, cells


def rows_of(draw, labels, cells, number):
    case = draw(st.sampled_from([str.lower, str.upper, str.title]))
    if draw(st.booleans()):
        names = draw(st.sampled_from(["orig dest flow", "from to value", "origin destination n"]))
        rows = [list(map(case, names.split()))]
        rows += [
            [a, b, number(cells[i, j])] for i, a in enumerate(labels) for j, b in enumerate(labels)
        ]
        rows += [["Total", "", number(cells.sum())]] * draw(st.booleans())
        order = draw(st.permutations(range(3)))
        return [[row[i] for i in order] for row in rows]
    corner, flipped = draw(st.sampled_from([("", 0), ("from \\ to", 0), ("destination", 1)]))
    shown = cells.T if flipped else cells
    if draw(st.booleans()):
        shown = np.c_[shown, shown.sum(axis=1)]
        shown, labels = np.r_[shown, [shown.sum(axis=0)]], [*labels, "Total"]
    return [[case(corner), *labels]] + [
        [a, *map(number, row)] for a, row in zip(labels, shown, strict=True)
    ]


def decorated(draw, rows):
    titles = [
        [],
        [["Moves, by region; 2020"], []],
        [["Title"]],
        [["Year:", "2020"], ["By", "us"], []],
    ]
    notes = [[], [[], ["Source: the census, table 3"]], [["Note: figures are provisional"]]]
    if draw(st.booleans()):
        rows.insert(draw(st.integers(1, len(rows))), [])
    rows = draw(st.sampled_from(titles)) + rows + draw(st.sampled_from(notes))
    width = max(map(len, rows)) + 1 if draw(st.booleans()) else 0
    return [row + [""] * (width - len(row)) for row in rows]


@many
@given(tables(), st.data())
def test_text_in_a_random_dialect(file, table, data):
    labels, cells = table
    draw = data.draw
    style = draw(st.sampled_from(STYLES))
    rows = decorated(draw, rows_of(draw, labels, cells, lambda value: spell(value, *style)))
    text = streams.StringIO()
    csv.writer(
        text,
        delimiter=draw(st.sampled_from(",;\t|")),
        lineterminator=draw(st.sampled_from(["\n", "\r\n", "\r"])),
        quoting=draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
    ).writerows(rows)
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]))
    content = text.getvalue().encode(encoding)
    flows = io.read_flows(file(gzip.compress(content) if draw(st.booleans()) else content))
    assert sorted(flows.origin.values) == sorted(labels)
    np.testing.assert_array_equal(flows.sel(origin=labels, destination=labels), cells)


@settings(many, max_examples=20)
@given(tables(), st.data())
def test_a_random_workbook(workbook, table, data):
    labels, cells = table
    rows = decorated(data.draw, rows_of(data.draw, labels, cells, float))
    flows = io.read_flows(workbook({"About this": [["Figures of 2020"]], "Data": rows}))
    np.testing.assert_array_equal(flows.sel(origin=labels, destination=labels), cells)


@many
@given(st.text(alphabet='ab12,;."\n\r\t -\0é', max_size=40), st.sampled_from(["", "from,to,n\n"]))
def test_any_text_gives_a_table_or_a_message(file, text, heading):
    path = file(heading + text)
    for read in (io.read_flows, io.read_table, io.read_vector, io.read_groups, io.read_frame):
        try:
            read(path)
        except InputError as error:
            assert str(path) in str(error)


@pytest.mark.parametrize(
    ("cells", "delimiter", "values"),
    [
        (["1.234", "5"], ",", [1.234, 5]),
        (["1,234", "5"], ",", [1234, 5]),
        (["1,234", "0,5"], ";", [1.234, 0.5]),
        (["1.234", "0,5"], ";", [1234, 0.5]),
        (["1.234", "1.234.567"], ";", [1234, 1234567]),
        (["1.234", "0.125"], ";", [1.234, 0.125]),
        (["12,34,567", "1e3"], ";", [1234567, 1000]),
        (["1\u202f234", "−2"], ";", [1234, -2]),
        (["１２", "7*"], ",", [12, 7]),
        (["10²", "unlimited"], ",", [10, np.inf]),
    ],
)
def test_numbers(file, cells, delimiter, values):
    text = "".join(f'{label}{delimiter}"{cell}"\n' for label, cell in zip("AB", cells, strict=True))
    assert io.read_vector(file(text)).values.tolist() == values


@pytest.mark.parametrize("text", ["A;1.234\nB;5", "A;1,234\nB;5", "A\t1,234\nB\t5", "A,1.500\nB,5"])
def test_a_doubtful_mark_needs_the_option(file, text):
    with pytest.raises(InputError, match=r"row 1, column 2.*--decimal"):
        io.read_vector(file(text))
    small, large = sorted(io.read_vector(file(text), decimal=mark)[0].item() for mark in ".,")
    assert large == pytest.approx(1000 * small)


@pytest.mark.parametrize("cell", ["12 k", "10%", "1 2", "1,2,3", "<5", "#REF!", "1,5", "0x10"])
def test_a_bad_number_is_placed(file, cell):
    text = f'Title\n\norig,dest,flow\nA,B,2.5\nB,C,3.5\nB,A,"{cell}"\n'
    with pytest.raises(InputError, match=r"table.csv, row 6, column 3 \(flow\)"):
        io.read_flows(file(text))


@pytest.mark.parametrize("sign", ["..", "-", ":", "", "NA", "n/a", "."])
def test_signs_for_no_value(file, sign):
    path = file(f"orig,dest,flow\nA,B,{sign}\nB,A,2\nA,C,{sign}\n")
    flows = io.read_flows(path)
    assert flows.sel(origin="A").sum() == 0
    assert "row 2, column 3" in flows.attrs["notes"][0]
    assert np.isnan(io.read_flows(path, missing=np.nan).sel(origin="A", destination="C"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("orig,dest,flow\nA,B,1\nB,A,1,234\nA,C,2\n", "row 3, column 4.*more fields"),
        ("orig,dest,flow\nA,B,1,5\nB,A,2,5\n", "row 2, column 4.*more fields"),
        ('orig,dest,flow\nA,B,1\n"B,A,2\nA,C,3\n', "row 3.*quote"),
        ("orig,dest,flow\nA,B,-1\n", "row 2, column 3.*negative"),
        ("year,orig,dest,flow\n2010,A,B,1\n,B,A,1\n", "row 3, column 1.*empty"),
        ("year,orig,dest,flow\n2010,A,B,1\nlast,B,A,1\n", "row 3, column 1.*not a year"),
        ("orig,dest,flow,flow\nA,B,1,2\n", "flow, flow"),
        ("1,2\n3,4\n", "no labels"),
        ("orig,dest,flow\n", "no rows"),
        ("", "empty"),
        ("<!DOCTYPE html><html>", "web page"),
        (b"\x89PNG\r\n\x1a\n" + bytes(range(256)), "not a table"),
        (gzip.compress(b"orig,dest,flow\nA,B,1\n", mtime=0)[:-9], "cut short"),
        (b"PK\x03\x04 and no more", "damaged"),
        (b"PAR1 and no more", "Parquet"),
    ],
)
def test_a_broken_file_is_refused(file, text, message):
    with pytest.raises(InputError, match=message):
        io.read_flows(file(text))


@pytest.mark.parametrize(
    "text",
    [
        'orig, dest, flow\n"a, b", C, 1\nC, "a, b", 2\n',
        "sep=;\norig;dest;flow\na, b;C;1\nC;a, b;2\n",
        '# exported\norig,dest,flow\n,,(persons)\n"a, b",C,1\norig,dest,flow\nC,"a, b",2\n',
        '"","orig","dest","flow"\n"1","a, b","C",1\n"2","C","a, b",2\n',
        'orig dest  flow\n"a, b" C 1\nC "a, b"   2\n',
        'orig,dest,flow\n"a, b",C,1\nC,"A, B",2\nSource: UN, DESA, 2020\n',
        'orig,dest,flow\n"a, b",C,1\nC,"a, b",2\n\nSpecial value\n:,not available\nb,break\n',
        'orig,dest,flow\n"a, b",C,1\nC,"a, b",2\n1. Includes 2,000 more\n(a) Born, 2010, only\n',
        '"a, b"\t"C"\n"a, b"\t0\t1\n"C"\t2\t0\n',
        '"a, b",C,1\nC,"a, b",2\n',
        'orig,dest,flow (thousands)\n"a, b",C,0.001\nC,"a, b",0.002\n',
    ],
)
def test_habits_of_other_programs(file, text):
    flows = io.read_flows(file(text))
    assert list(flows.origin) == ["a, b", "C"]
    assert flows.values.tolist() == [[0, 1], [2, 0]]


@pytest.mark.parametrize(
    ("name", "page"), [("Москва", "cp1251"), ("Łódź", "cp1250"), ("서울", "cp949")]
)
def test_a_code_page_that_is_not_western_needs_the_option(file, name, page):
    path = file(f"region,value\nA,1\n{name},2\n", encoding=page)
    with pytest.raises(InputError, match=r"row 3.*--encoding"):
        io.read_vector(path)
    assert list(io.read_vector(path, encoding=page).region) == ["A", name]


def test_parquet_and_zip(tmp_path):
    frame = pd.DataFrame([[0, 1.234], [2.0, 0]], ["A", "B"], ["A", "B"])
    frame.to_parquet(tmp_path / "square.parquet")
    with zipfile.ZipFile(tmp_path / "square.zip", "w") as archive:
        archive.writestr("square.csv", frame.to_csv())
    for name in ("square.parquet", "square.zip"):
        np.testing.assert_array_equal(io.read_table(tmp_path / name), frame)


def test_sheets(workbook):
    rows = [["region", "value"], ["A", 1.234]]
    path = workbook({"Notes": [["a", 1]], "Low": rows, "High": [*rows, ["B", 5]]})
    with pytest.raises(InputError, match=r"Low, High.*--sheet"):
        io.read_vector(path)
    with pytest.raises(InputError, match='no sheet "Mid"'):
        io.read_vector(path, sheet="Mid")
    assert io.read_vector(path, sheet="high", decimal=",").values.tolist() == [1.234, 5]
    assert io.read_vector(path, sheet=2).size == 1


def test_unknown_options_and_files(file, tmp_path):
    with pytest.raises(InputError, match="no reading option `seperator`"):
        io.read_vector(file("A,1"), seperator=";")
    with pytest.raises(InputError, match="No such file"):
        io.read_vector(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="is a folder"):
        io.read_flows(tmp_path)


def test_a_mark_in_the_title_and_in_a_label_is_not_the_delimiter(file):
    text = "Moves, by region; 2020\n\n|Nord|São; Tomé\nNord|0|1234.25\nSão; Tomé|0|0\n"
    assert io.read_flows(file(text.encode())).sel(origin="Nord", destination="São; Tomé") == 1234.25
