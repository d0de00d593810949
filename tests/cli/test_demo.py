import io
import pickle
from pathlib import Path

import pandas as pd

from jaxmig import datasets, tables
from jaxmig.cli import _tour_aside


def test_the_demo_runs_every_step_and_says_what_is_synthetic(run):
    result = run("demo", "--out", "tour")
    assert result.status == 0
    for finding in ("synthetic world of 200", "136 moves", "1,614 thousand", "7.43 million", "8. "):
        assert finding in result.out
    assert len(pd.read_csv("tour/synthetic_flows.csv")) == 200 * 199
    assert Path("tour/demo.png").read_bytes().startswith(b"\x89PNG")

    made_up = datasets.synthetic_world()
    period = tables.period_stocks(made_up["stocks"], made_up, 2015, 2020)
    given = (period[name] for name in ("start", "end", "births", "deaths"))
    fewest = tables.flows_from_stocks(*given, weight=1.0)["flows"].sum().item()
    assert f"which {fewest / 1e6:.1f} million moves would" in " ".join(result.out.split())

    assert "are made up" in result.out.splitlines()[0]
    world = pd.read_csv("tour/synthetic_projection.csv").groupby("year")["population"].sum()
    assert 9e9 < world.max() < 11e9 and 2060 < world.idxmax() < 2100
    change = pd.read_csv("tour/synthetic_what_if.csv").set_index(["year", "region"])
    change = change["population_change"].unstack()
    assert not change.loc[:2030].any(axis=None) and (change.loc[2100] < 0).sum() == 1
    assert f"ends with {-change.loc[2100].min():,.0f} fewer" in " ".join(result.out.split())
    page = Path("tour/briefing.html").read_text("utf-8")
    assert "is made up" in page and page.count("<svg") == 12 and "United Nations" not in page


def test_what_the_other_process_did_not_deliver_is_computed_here(monkeypatch):
    monkeypatch.setattr(_tour_aside, "_JOBS", [lambda: "here"] * 3)
    cut_short = io.BytesIO(pickle.dumps("there") + pickle.dumps("there")[:-4])
    assert list(_tour_aside._results(cut_short)) == ["there", "here", "here"]
