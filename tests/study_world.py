"""One small world for the tests of studies, so that they share their compiled programs."""

import numpy as np
import xarray as xr

from jaxmig import tables

REGIONS, SEXES, AGES = ["MEX", "USA", "CAN", "IND"], ["female", "male"], np.arange(0, 85, 5)
YEARS = [2010, 2015, 2020]
SIZES = xr.DataArray([1e6, 3e6, 5e5, 6e6], {"region": REGIONS})
_slope = xr.DataArray([0.025, 0.004, 0.002, 0.03], {"region": REGIONS})
_age = xr.DataArray(AGES, {"age": AGES})
_shape = np.exp(-_slope * _age - (_age / 80) ** 6) * xr.DataArray([1, 1.0], {"sex": SEXES})
_people = (
    xr.DataArray([0.94, 0.97, 1], {"year": YEARS}) * SIZES * _shape / _shape.sum(["sex", "age"])
)
_then = _people.sum("age")[:2].rename(year="year0")
WORLD = xr.Dataset(
    {
        "population": _people,
        "births": 0.075 * _then,
        "deaths": 0.044 * _then,
        "death_rate": 0.0005 + 0.0001 * np.exp(0.085 * _age),
        "fertility": (0.075 + 1.5 * _slope) * ((_age >= 20) & (_age < 40)),
    }
)
_born = {"birthplace": [*REGIONS, "XXX"], "residence": REGIONS}
_first = [[0, 90, 5, 0], [8, 0, 12, 2], [1, 20, 0, 1], [2, 60, 30, 0], [0, 40, 15, 0]]
_growth = [[0, 1.1, 1.3, 1], [1.2, 0, 0.9, 1], [1, 0.85, 0, 1.1], [1, 1.3, 1.25, 0], [1, 1, 1.1, 1]]
STOCKS = (
    1e3
    * xr.DataArray(_first, _born)
    * xr.DataArray(_growth, _born) ** xr.DataArray([0, 1, 2], {"year": YEARS})
)
FLOWS = xr.DataArray(
    1e3 * np.array([[0, 30, 3, 0], [9, 0, 6, 4], [1, 5, 0, 1], [1, 35, 15, 0]]),
    {"origin": REGIONS, "destination": REGIONS},
)
SPAN = {"start": 2020, "end": 2035}
SOURCES = {"stocks": {"stocks": STOCKS}, "flows": {"flows": FLOWS}}


def project(source="stocks", world=WORLD, **options):
    return tables.project(world, **SOURCES[source] | SPAN | options)


def admitted(result, region):
    """Immigrants less returning natives, `[case, step]`."""
    back = result["returning"].sum("origin").sel(destination=region) if "returning" in result else 0
    return (result["immigrants"].sel(region=region).sum(["sex", "age"]) - back).to_numpy()


def check_accounts(result):
    events = (result["immigrants"] - result["emigrants"] - result["deaths"]).sum("age")
    change = result["population"].sum("age").diff("year")
    np.testing.assert_allclose(change, events + result["births"], atol=1e-3)
    if "from_abroad" not in result:
        net = (result["immigrants"] - result["emigrants"]).sum(["region", "age"])
        np.testing.assert_allclose(net, 0, atol=1e-3)
        arrivals = result["immigrants"].sum(["sex", "age"])
        np.testing.assert_allclose(result["flows"].sum("origin"), arrivals, atol=1e-3)
    if "stocks" in result:
        np.testing.assert_allclose(
            result["stocks"].sum("birthplace"), result["population"].sum("age")
        )
    assert result["population"].min() >= 0
