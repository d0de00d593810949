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
