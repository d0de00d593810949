"""A cube reads the same in any arrangement: down or across, joined, merged, with totals or not."""

import csv
import io as streams
import itertools
import random

import numpy as np
import pytest
import xarray as xr

from jaxmig import InputError, io

PLACES = ["Alta", "Baja Norte", "Costa", "Île du Sud"]
SEXES = [["Females", "Males"], ["Mujeres", "Hombres"], ["weiblich", "männlich"]]
AGES = [
    ["0-4", "5-9", "10+"],
    ["0 to 4 years", "5 to 9 years", "10 years and over"],
    ["De 0 a 4 años", "De 5 a 9 años", "10 y más años"],
]
HEADINGS = {
    "origin": ["Origin", "Provincia de procedencia", "Herkunftsland"],
    "destination": ["Destination", "Région d'arrivée", "Regione di destinazione"],
    "region": ["Region", "Provincia", "Lääni"],
    "year": ["Year", "Año", "Vuosi"],
    "sex": ["Sex", "Geschlecht", "Sukupuoli"],
    "age": ["Age group", "Edad", "Ikä"],
}
TITLES = [[], [["Table 3. People, by group"], []], [["The statistical office"], ["Table 3"]]]


def random_cube(rng, dims):
    places = PLACES[: rng.choice([3, 4])]
    labels = dict.fromkeys(["origin", "destination", "region"], places)
    labels |= {"year": ["2015", "2020"], "sex": rng.choice(SEXES), "age": rng.choice(AGES)}
    shape = [len(labels[dim]) for dim in dims]
    cells = np.random.default_rng(rng.getrandbits(32)).integers(1, 50_000, shape)
    return xr.DataArray(cells, {dim: labels[dim] for dim in dims}, dims)


def with_totals(rng, cube):
    """Places have a total under a name that no list of words has."""
    name, is_first = rng.choice(["Total", "Koko maa"]), rng.random() < 0.5
    for dim in cube.dims:
        if dim != "year" and rng.random() < 0.4:
            total = cube.sum(dim).expand_dims({dim: ["Total" if dim in ("sex", "age") else name]})
            cube = xr.concat([total, cube] if is_first else [cube, total], dim)
    return cube


def merged(rows):
    """Each label only at the start of its block."""
    return [
        [x if i == 0 or row[: j + 1] != rows[i - 1][: j + 1] else "" for j, x in enumerate(row)]
        for i, row in enumerate(rows)
    ]


def arranged(rng, cube):
    """The rows of a sheet that shows the cube."""
    dims = rng.sample(cube.dims, cube.ndim)
    cut = rng.randint(max(1, cube.ndim - 3), cube.ndim)
    down, across = dims[:cut], dims[cut:]
    names = [rng.choice(HEADINGS[dim]) for dim in down]
    stubs = list(itertools.product(*(cube[dim].values.tolist() for dim in down)))
    side = {"origin": "From ", "destination": "To "}
    # A side across the top need not be named, where the other one is.
    is_named = set(side) <= set(across) or rng.random() < 0.5
    labels = [[side.get(d, "") * is_named + x for x in cube[d].values.tolist()] for d in across]
    tops = list(itertools.product(*labels)) if across else [("Persons",)]
    if len(across) > 1 and rng.random() < 0.4:
        tops = [(*top[:-2], " ".join(top[-2:])) for top in tops]
    tops = merged(tops) if rng.random() < 0.5 else tops
    lines = [[""] * len(down) + list(line) for line in zip(*tops, strict=True)]
    lines[rng.choice([0, -1])][: len(down)] = names
    cells = cube.transpose(*dims).values.reshape(len(stubs), -1).tolist()
    style = rng.choice(["repeated", "merged", "stairs"])
    body = []
    for stub, figures in zip(stubs if style == "repeated" else merged(stubs), cells, strict=True):
        if style == "stairs":
            body += [[""] * j + [x] for j, x in enumerate(stub[:-1]) if x]
            stub = [""] * (len(stub) - 1) + [stub[-1]]
        body.append([*stub, *figures])
    return [*lines, *body, *rng.choice([[], [[], ["Source: the census"]]])]


def saved(rng, rows):
    text = streams.StringIO()
    csv.writer(text, delimiter=rng.choice(",;\t")).writerows(rows)
    return text.getvalue()


def check_round_trip(seed, file):
    rng = random.Random(seed)
    is_flows = seed % 2
    dims = ["origin", "destination"] if is_flows else ["age"]
    optional = ["year", "sex", "age" if is_flows else "region"]
    dims += rng.sample(optional, rng.randint(0, 3))
    cube = random_cube(rng, dims)
    title, sex = rng.choice(TITLES), None
    if "sex" not in dims and rng.random() < 0.3:
        title, sex = [["People by group, Females"], []], "female"
    text = saved(rng, [*title, *arranged(rng, with_totals(rng, cube))])
    try:
        if is_flows:
            found = io.read_flows(file(text), by="all")
        else:
            found = io.read_by_age(file(text), "population")
    except InputError as error:
        pytest.fail(f"seed {seed}: {error}\n{text[:600]}")
    found = found.rename(year0="year") if "year0" in found.dims else found
    if sex:
        assert found["sex"].item() == sex
        found = found.squeeze("sex") if "sex" in found.dims else found
    assert set(found.dims) == set(dims), (seed, text[:600])
    found = found.drop_sel(sex="both", errors="ignore") if "sex" in dims else found
    meant = {"year": [2015, 2020], "sex": ["female", "male"], "age": [0, 5, 10]}
    wanted = {dim: meant.get(dim, cube[dim].values) for dim in dims}
    assert found.size == cube.size, (seed, text[:600])
    assert (found.sel(wanted).transpose(*dims).values == cube.values).all(), (seed, text[:600])


@pytest.mark.parametrize("first", [0, 60])
def test_a_random_cube_in_a_random_arrangement(file, first):
    for seed in range(first, first + 60):
        check_round_trip(seed, file)


def notes(table):
    return " ".join(table.attrs["notes"])


@pytest.mark.parametrize(
    "text",
    [
        "age,2020\nMales\n0-4,1\n5+,2\nFemales\n0-4,3\n5+,4",
        "Males\nage,n\n0-4,1\n5+,2\n\nFemales\nage,n\n0-4,3\n5+,4",
        "age,n\nMales,3\n0-4,1\n5+,2\nFemales,7\n0-4,3\n5+,4",
        "group,n\nMales 0-4,1\nMales 5+,2\nFemales 0-4,3\nFemales 5+,4",
        "place,m_0_4,m_5+,f_0_4,f_5+\nA,1,2,3,4",
        "sex,male,male,female,female\nage,0-4,5+,0-4,5+\nregion,,,,\nA,1,2,3,4",
        "sex,age,unit,value\nM,0-4,thousands,0.001\nM,5+,persons,2\nF,0-4,THS,0.003\nF,5+,NR,4",
        "Alter;männlich;weiblich\nunter 5 Jahren;1;3\n5 Jahre und mehr;2;4",
    ],
)
def test_sections_and_joined_labels(file, text):
    people = io.read_by_age(file(text), "population").squeeze()
    assert people.sel(sex=["male", "female"]).values.tolist() == [[1, 2], [3, 4]]


def test_regions_that_are_sums_of_their_provinces(file):
    sizes = np.random.default_rng(0).integers(10_000, 90_000, (5, 2))
    rows = {"Land": sizes.sum(0), "North": sizes[:2].sum(0), "a": sizes[0], "b": sizes[1]}
    rows |= {
        "Isle": sizes[2],
        "c": sizes[2],
        "South": sizes[3:].sum(0),
        "d": sizes[3],
        "e": sizes[4],
    }
    text = "region,2015,2020\n" + "".join(f"{name},{a},{b}\n" for name, (a, b) in rows.items())
    assert list(io.read_population(file(text)).region) == list("abcde")
    assert io.read_population(file(text), countries=False).size == len(rows)


def test_round_numbers_that_add_up_by_chance_are_kept(file):
    rows = [
        f"{name},{age},{k * size}"
        for k, name in enumerate("ABC", 1)
        for age, size in enumerate([1999, 1503, 977])
    ]
    people = io.read_by_age(file("\n".join(["region,age,n", *rows])), "population")
    assert list(people.region) == ["A", "B", "C"]
    assert "may be chance" in notes(io.read_population(file("A,100\nB,200\nC,400\nD,700")))


def test_sides_that_nearly_match_are_refused(file):
    path = file("orig,dest,flow\nGoa,State of Kerala,1\nKerala,Territory of Goa,2")
    with pytest.raises(InputError, match='"Goa" and "Territory of Goa"'):
        io.read_flows(path)
    names = {"State of Kerala": "Kerala", "Territory of Goa": "Goa"}
    assert io.read_flows(path, rename=names).values.tolist() == [[0, 1], [2, 0]]
    assert io.read_flows(file("orig,dest,flow\nÁlava,LEON,1\nLeón,ALAVA,2")).shape == (2, 2)


@pytest.mark.parametrize(
    ("cell", "is_mark"), [("d", 1), ("(c)", 1), ("n.d.", 1), ("1O", 0), ("O", 0)]
)
def test_a_short_mark_is_a_suppressed_figure(file, cell, is_mark):
    path = file(f"orig,dest,flow\nA,B,5\nB,A,{cell}\nA,C,7")
    if is_mark:
        assert "suppressed" in notes(io.read_flows(path))
    else:
        with pytest.raises(InputError, match="not a number"):
            io.read_flows(path)


def test_the_advice_fits_the_file(file, workbook):
    with pytest.raises(InputError, match="more fields") as error:
        io.read_flows(workbook({"Sheet": [["orig", "dest", "flow"], ["A", "B", 1, 5]]}))
    assert "quotes" not in str(error.value)
    with pytest.raises(InputError, match="--where") as error:
        io.read_flows(file("orig,dest,what,n\nA,B,persons,5\nA,B,households,2"))
    assert "--sum-over" not in str(error.value)


def test_an_annex_is_no_second_table(workbook):
    table = [
        ["Stock at mid-year, 2015"],
        ["origin", "Peru", "Chile"],
        ["Peru", 0, 1],
        ["Chile", 2, 0],
    ]
    annex = [["Country", "Region", "Code"], ["Peru", "South America", 931], ["Chad", "Africa", 9]]
    book = workbook({"Table 16": table, "ANNEX": annex})
    assert io.read_stocks(book).sum() == io.read_flows(book).sum() == 3


@pytest.mark.parametrize(
    "text",
    [
        "Zeit;;Geschlecht;Geschlecht\n;;männlich;weiblich\n31.12.2014;unter 1 Jahr;1;3\n"
        "31.12.2014;1-Jährige;2;4",
        "Min Age,Max Age,Male,Female\n0,4,1,3\n5,9,2,4",
        "Male,Female,age\n1,3,0-4\n2,4,5+",
        'Area,Age,Sex,Value\n"Total, Zed",Less than one year,M,1\n"Total, Zed",One year,M,2\n'
        '"Total, Zed",Less than one year,F,3\n"Total, Zed",One year,F,4',
        "Area,Age,Total Males,Total Females,Rural Males,Rural Females\nA,0,1,3,1,1\nA,1,2,4,1,1",
        ",Male,Female,Total (M+F),,Male,Female,Total (M+F)\n,,2001,,,,2006,\n"
        "0-4,9,9,18,,1,3,4\n5+,9,9,18,,2,4,6",
        "Zed, Population by year and age (period 1x1)\nLast modified: 01/01/2020\n"
        "Year  Age  Male  Female\n2000  0  1  3\n2000  1+  2  4",
    ],
)
def test_habits_of_offices(file, text):
    people = io.read_by_age(file(text), "population")
    people = people.isel(year=-1, region=0, missing_dims="ignore")
    assert people.sel(sex=["male", "female"]).values.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    "text",
    [
        "Région de départ;Région d'arrivée;Effectif\nNord;Sud;1000\nSud;Nord;2000",
        ",Wohnort vor 5 Jahren,\nWohnort,Nord,Sud\nNord,0,2000\nSud,1000,0",
        "Residenza precedente \\ Residenza attuale,Nord,Sud\nNord,0,1000\nSud,2000,0",
        "orig,dest,measure,value\nNord,Sud,thousands,1\nSud,Nord,thousands,2",
        "from,to,n\nO: Nord,D: Sud,1000\nO: Sud,D: Nord,2000",
    ],
)
def test_languages_units_and_prefixes(file, text):
    flows = io.read_flows(file(text))
    assert list(flows.origin) == ["Nord", "Sud"] and flows.values.tolist() == [[0, 1e3], [2e3, 0]]
