import numpy as np
import pytest

from jaxmig import InputError, io


@pytest.mark.parametrize(
    ("labels", "lower", "width"),
    [
        ("5-9|0–4|100+|Total", [0, 5, 100], [5, 5, np.inf]),
        ("under 1|1 to 4 years|85 and over", [0, 1, 85], [1, 4, np.inf]),
        ("Y_LT1|Y1|Y2|Y_LT5|Y_GE65|Y_GE100|UNK", [0, 1, 2, 100], [1, 1, 1, np.inf]),
        ("0|5|10", [0, 5, 10], [5, 5, 5]),
        ("0|1|5|10", [0, 1, 5, 10], [1, 4, 5, 5]),
        ("20|21|22|30|31", [20, 21, 22, 30, 31], [1] * 5),
        ("0-5|5-10|10+", [0, 5, 10], [5, 5, np.inf]),
    ],
)
def test_age_groups(file, labels, lower, width):
    ages = io.read_ages(
        file("Age group,Migrants\n" + "".join(f"{a},1\n" for a in labels.split("|")))
    )
    assert (list(ages.age), list(ages.width)) == (lower, width)
    assert (ages["migrants"] == 1).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age,n\n0-4,1\n05-Sep,1", r'row 3, column 1 \(age\): "05-Sep" is not an age'),
        ("age,n\n0-9,1\n5-14,1", "overlap"),
        ("age,n\n0,1\n0,2", "rows 2 and 3"),
        ("a,b\n0,1", "no column of ages"),
    ],
)
def test_bad_ages(file, text, message):
    with pytest.raises(InputError, match=message):
        io.read_ages(file(text))


def test_rates_and_schedules(file):
    text = "place,sex,age,rate per 1000\nA,F,0,100\nA,M,0,200\nA,F,1,300\nA,M,1,400"
    ages = io.read_ages(file(text))
    assert list(ages.schedule) == ["F", "M"]
    assert ages["rate"].values.tolist() == [[0.1, 0.3], [0.2, 0.4]]


def test_real_files(data):
    ipums = io.read_ages(data / "ages/ipums.csv")
    assert list(ipums.schedule) == ["BRA2000", "FRA2006"]
    assert ipums["population"].sel(schedule="BRA2000", age=0) == 3_225_317.5
    where = {"geo": "Austria", "year": 2015, "sex": "female", "agedef": "COMPLET"}
    austria = io.read_ages(data / "ages/eurostat_emigration.tsv", where=where)
    assert austria.sizes == {"schedule": 1, "age": 101}
    assert austria["migrants"].sum() == 24_746
    models = io.read_model_schedules(data / "ages/model_schedules.csv")
    assert models["alpha1"].sel(schedule="Western standard", sex="male") == 0.105
