from pathlib import Path

import numpy as np
import pandas as pd
import pytest

FIT = ("fit", "seed.csv", "--rows", "rows.csv", "--cols", "cols.csv", "--out", "fit.csv")


def write(seed, cols="z,3\nx,3\ny,4\n"):
    for name, text in {"seed": seed, "rows": "label,value\nB,6\nNA,4\n", "cols": cols}.items():
        Path(f"{name}.csv").write_text(text)


def fitted():
    return pd.read_csv("fit.csv", index_col=0, keep_default_na=False)


WIDE = ",x,y,z\nNA,1,1,1\nB,2,2,2\n"
LONG = "orig,dest,value\n" + "".join(f"{o},{d},1\n" for o in ("NA", "B") for d in "xyz")


@pytest.mark.parametrize("seed", [WIDE, LONG])
def test_an_oblong_table(run, seed):
    write(seed)
    assert run(*FIT).status == 0
    np.testing.assert_allclose(
        fitted().loc[["NA", "B"], ["x", "y", "z"]], np.outer([4, 6], [3, 4, 3]) / 10
    )


def test_unequal_totals_need_rescaling(run):
    write(WIDE, "x,6\ny,8\nz,6\n")
    result = run(*FIT)
    assert result.status == 1 and not Path("fit.csv").exists()
    assert "--rows sums to 10 and --cols to 20" in result.err and result.err.count("\n") == 1
    assert "from a total of 20 to 10" in run(*FIT, "--rescale", "--whole", "--plot", "fit.png").err
    assert fitted().sum().tolist() == [3, 4, 3] and Path("fit.png").exists()


def test_bounds_and_ceilings(run):
    write(WIDE, "x,1\ny,inf\nz,inf\n")
    Path("upper.csv").write_text("orig,dest,value\nB,y,1\n")
    assert run(*FIT, "--at-most", "cols", "--upper", "upper.csv").status == 0
    np.testing.assert_allclose(
        [fitted().x.sum(), fitted().y["B"], fitted().sum(axis=None)], [1, 1, 10]
    )


def test_sides_are_not_confused(run):
    write("destination \\ origin,NA,B\nx,1,2\ny,1,2\nz,1,2\n")
    assert "the origins are now the rows" in run(*FIT).err
    write(WIDE, "origin,value\nx,3\ny,3\nz,4\n")
    assert "cols.csv is by origin" in run(*FIT).err


def by_age():
    """A seed and a true table in long form, by origin, destination, age and sex."""
    places = ["NA", "DE", "FR"]
    labels = {"orig": places, "dest": places, "age": [0, 15, 65], "sex": ["female", "male"]}
    rows = pd.MultiIndex.from_product(labels.values(), names=labels).to_frame(index=False)
    rows = rows[rows.orig != rows.dest]
    seed, truth = np.random.default_rng(0).integers(1, 99, (2, len(rows)))
    return rows.assign(flow=seed), rows.assign(flow=truth)


def fit_long(run, seed, margins, *options):
    seed.to_csv("seed.csv", index=False)
    for i, margin in enumerate(margins):
        margin.to_csv(f"m{i}.csv", index=False)
    files = [word for i in range(len(margins)) for word in ("--margin", f"m{i}.csv")]
    result = run("fit", "seed.csv", *files, *options, "--out", "fit.csv")
    return result, result.status or pd.read_csv("fit.csv", keep_default_na=False)


def summed(frame, *by):
    return frame.groupby(list(by), as_index=False).flow.sum()


KEPT = [("orig", "dest"), ("orig", "age", "sex"), ("dest", "age")]


def test_a_long_table_meets_margins_that_are_matched_by_name(run):
    seed, truth = by_age()
    margins = [summed(truth, *by) for by in KEPT]
    margins[1] = margins[1][::-1].replace({"female": "F", "male": "M"})
    margins[1] = margins[1].set_axis(["Origin", "AGE", "gender", "total"], axis=1)
    margins[2] = margins[2][["age", "flow", "dest"]].replace({"DE": "Germany"})
    result, found = fit_long(run, seed, margins)
    assert list(found) == list(seed) and len(found) == len(seed), result.err
    expected = seed.astype({"flow": float})
    for by in map(list, KEPT * 100):
        wanted, sums = (frame.groupby(by).flow.transform("sum") for frame in (truth, expected))
        expected["flow"] *= wanted / sums
    both = found.merge(expected, on=list(seed)[:4])
    np.testing.assert_allclose(both.flow_x, both.flow_y, rtol=1e-8)


def test_a_seed_may_lack_a_dimension_and_be_of_another_year(run):
    seed, truth = by_age()
    seed = summed(seed, "orig", "dest").assign(year0=2010, year1=2015)
    margins = [summed(truth, end, "age").assign(year0=2020, year1=2024) for end in ("orig", "dest")]
    result, found = fit_long(run, seed, margins, "--whole", "--plot", "fit.png")
    assert "not by age" in result.err and Path("fit.png").exists()
    assert set(found.year0) == {2020} and set(found.year1) == {2024}
    assert summed(found, "dest", "age").equals(summed(truth, "dest", "age"))


def test_mistakes_in_margins_are_named(run):
    seed, truth = by_age()
    margins = [summed(truth, *by) for by in KEPT]
    wrong = margins[2].assign(flow=margins[2].flow + (margins[2].dest == "FR"))
    assert "dest FR: m0.csv sums to" in fit_long(run, seed, [*margins[:2], wrong])[0].err
    wrong = margins[2].replace({"FR": "IT"})
    assert "m2.csv has the unknown dest IT" in fit_long(run, seed, [*margins[:2], wrong])[0].err
    wrong = summed(truth, "age").rename(columns={"age": "band"})
    assert "by band, and the seed by age" in fit_long(run, seed, [margins[0], wrong])[0].err
    assert "cannot be used with" in fit_long(run, seed, margins, "--total", 5)[0].err
    assert run("fit", "seed.csv", "--out", "fit.csv").status == 2
    assert not Path("fit.csv").exists()


def test_a_fit_to_net_migration(run):
    Path("seed.csv").write_text("orig,dest,flow\nA,B,4\nB,A,9\n")
    Path("net.csv").write_text("region,net\nB,10\nA,-3.333333333333\n")
    command = ("fit", "seed.csv", "--net", "net.csv", "--out", "fit.csv")
    assert "add --adjust" in run(*command).err
    assert "The nets summed to 6.66" in run(*command, "--adjust").err
    np.testing.assert_allclose(fitted(), [[0, 9], [4, 0]], rtol=1e-9)
    assert run(*command, "--adjust", "--total", 25).status == 0
    np.testing.assert_allclose(fitted(), [[0, 15], [10, 0]], rtol=1e-9)


def test_standard_errors_and_unknown_totals(run):
    write(WIDE, "destination,value,se\nx,4,2\ny,,\nz,3,\n")
    assert run(*FIT).status == 1
    result = run(*FIT, "--unknown", "cols", "--adjustments", "moved.csv")
    assert result.status == 0 and "Moved the soft totals of --cols" in result.err
    # With a strength of 4 / 2**2 = 1, the sum of x is the geometric mean of its target and y's.
    x, y, z = fitted()[["x", "y", "z"]].sum()
    np.testing.assert_allclose([x, x + y, z], [np.sqrt(4 * y), 7, 3])
    moved = pd.read_csv("moved.csv").query("margin == 'cols'").set_index("destination")
    np.testing.assert_allclose(moved.adjustment[["x", "y", "z"]], [x - 4, np.nan, 0], atol=1e-9)


def test_a_strength_and_floors(run):
    write(WIDE, "x,6\ny,8\nz,6\n")
    assert "--strength" in run(*FIT).err
    assert run(*FIT, "--strength", "cols=1e9", "--lower", 1.25).status == 0
    np.testing.assert_allclose(fitted().sum(), [3, 4, 3], rtol=1e-7)
    assert fitted().min(axis=None) == 1.25
    write(WIDE.replace("2", "900"))
    assert "check: No total is exact" in run(*FIT, "--strength", 1).err
    for option, message in [("cols=-1", "a number from 0"), ("z=1", "takes rows or cols")]:
        assert message in run(*FIT, "--strength", option).err


def test_standard_errors_of_a_long_margin(run):
    write(LONG)
    Path("a.csv").write_text("orig,value\nB,6\nNA,4\n")
    Path("b.csv").write_text("dest,value,error\nx,4,2\ny,,\nz,3,0\n")
    options = ("--margin", "a.csv", "--margin", "b.csv", "--unknown", "b.csv", "--errors", "error")
    assert run("fit", "seed.csv", *options, "--out", "fit.csv").status == 0
    x, y, z = pd.read_csv("fit.csv").groupby("dest").value.sum()
    np.testing.assert_allclose([x, x + y, z], [np.sqrt(4 * y), 7, 3])


def test_a_long_file_of_more_places_than_a_square_table_can_have(run):
    size, random = 12_000, np.random.default_rng(0)
    origins = np.repeat(np.arange(size), 4)
    destinations = (origins + np.tile([1, 7, 500, 3001], size)) % size
    seed = pd.DataFrame({"origin": origins, "destination": destinations}).map("area{}".format)
    truth = seed.assign(flow=random.integers(5, 50, len(seed)))
    seed.assign(flow=random.uniform(1, 2, len(seed))).to_csv("seed.csv", index=False)
    for name, side in (("rows", "origin"), ("cols", "destination")):
        truth.groupby(side).flow.sum().to_csv(f"{name}.csv")
    Path("lower.csv").write_text("origin,destination,flow\narea0,area7,45\n")
    assert run(*FIT, "--lower", "lower.csv").status == 0
    found = pd.read_csv("fit.csv")
    assert found[["origin", "destination"]].equals(seed) and found.flow[1] == 45
    for side in seed:
        np.testing.assert_allclose(*(x.groupby(side).flow.sum() for x in (found, truth)))


def test_rows_in_whole_persons(run):
    write(LONG)
    assert run(*FIT, "--long", "--whole").status == 0
    found = pd.read_csv("fit.csv", keep_default_na=False)
    assert found.value.dtype == int and list(found.groupby("destination").value.sum()) == [3, 4, 3]
