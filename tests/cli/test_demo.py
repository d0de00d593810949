from pathlib import Path

import pandas as pd


def test_the_demo_runs_every_step_and_says_what_is_synthetic(run):
    result = run("demo", "--out", "tour")
    assert result.status == 0
    for finding in ("synthetic world of 200", "136 moves", "1,614 thousand", "7.43 million", "8. "):
        assert finding in result.out
    assert len(pd.read_csv("tour/synthetic_flows.csv")) == 200 * 199
    assert Path("tour/demo.png").read_bytes().startswith(b"\x89PNG")
