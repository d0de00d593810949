"""The figures on the commands' screens, against computations that do not use the library."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

from jaxmig.cli._screen import show

# With few stayers, the odds differ clearly from the share that is admitted.
WANTED = np.array([[600.0, 300, 100], [50, 900, 50], [80, 120, 200]])
QUOTA = 250.0
MOVERS = [0, 2]


@pytest.fixture
def screen(run):
    rows = [(a, b, WANTED[i, j]) for i, a in enumerate("ABC") for j, b in enumerate("ABC")]
    pd.DataFrame(rows, columns=["orig", "dest", "flow"]).to_csv("table.csv", index=False)
    Path("quotas.csv").write_text(f"dest,quota\nB,{QUOTA}\n")

    def words(*options):
        result = run("quota", "table.csv", *options)
        assert result.status == 0, result.err
        return " ".join(result.out.split())

    return words


def stated(text):
    price, again, odds = re.search(r"price of (\S+) for.*exp\(-(\S+)\) = (\S+)%", text).groups()
    assert price == again
    return float(price), float(odds) / 100


def odds_against_staying(table):
    ratios = table / WANTED
    return (ratios[:, 1] / np.diagonal(ratios))[MOVERS]


def divergence(table):
    return (table * np.log(table / WANTED)).sum()


def lottery(quota, diversion=0.0):
    table = WANTED.copy()
    refused = WANTED[MOVERS, 1] * (1 - quota / WANTED[MOVERS, 1].sum())
    table[MOVERS, 1] -= refused
    table[MOVERS, MOVERS] += (1 - diversion) * refused
    table[MOVERS, MOVERS[::-1]] += diversion * refused
    return table


def test_under_the_entropy_rule_the_price_gives_every_origins_odds(screen):
    found = minimize(
        lambda x: divergence(x.reshape(3, 3)),
        lottery(QUOTA).ravel(),
        bounds=[(1, None)] * 9,
        constraints=[
            {"type": "eq", "fun": lambda x: x.reshape(3, 3).sum(1) - WANTED.sum(1)},
            {"type": "ineq", "fun": lambda x: QUOTA - x.reshape(3, 3)[MOVERS, 1].sum()},
        ],
        options={"ftol": 1e-12, "maxiter": 500},
    )
    text = screen("--quotas", "quotas.csv", "--rule", "entropy")
    assert "on average" not in text and "a guide only" not in text
    odds = odds_against_staying(found.x.reshape(3, 3))
    np.testing.assert_allclose(odds, stated(text)[1], atol=6e-4)


def test_in_one_round_the_price_gives_the_applicants_mean_odds(screen):
    text = screen("--quotas", "quotas.csv")
    logs = np.log(odds_against_staying(lottery(QUOTA)))
    assert "on average over the applicants" in text and np.ptp(logs) > 0.03
    mean = np.exp(np.average(logs, weights=WANTED[MOVERS, 1]))
    assert stated(text)[1] == pytest.approx(mean, abs=6e-4)


def test_with_a_diversion_the_price_is_the_fall_in_divergence(screen):
    text = screen("--quotas", "quotas.csv", "--diversion", 0.5)
    fall = divergence(lottery(QUOTA - 0.5, 0.5)) - divergence(lottery(QUOTA + 0.5, 0.5))
    assert "a guide only" in text and "docs/quotas.md" in text and "exp(" not in text
    assert float(re.findall(r"price of (\S+) for", text)[0]) == pytest.approx(fall, abs=6e-4)


def test_a_closed_border_a_corridor_and_a_slack_quota(screen):
    assert "price of B is infinite" in screen("--what-if", "B closed")
    assert "means that" not in screen("--what-if", "B +10")
    text = screen("--what-if", "A>B -50%")
    assert "the corridor from A to B" in text
    assert stated(text)[1] == pytest.approx((150 / 750) / (300 / 600))


def test_the_share_turned_away_and_the_diverted_by_origin_and_by_destination(screen):
    text = screen("--quotas", "quotas.csv", "--diversion", 1, "--out", "out")
    assert f"B turns away {100 * (1 - QUOTA / 420):.3g}% of its applicants" in text
    regions, more = pd.read_csv("out/regions.csv"), (lottery(QUOTA, 1) - WANTED).clip(0)
    np.testing.assert_allclose(regions["diverted_here"], more.sum(1), atol=1e-9)
    np.testing.assert_allclose(regions["diverted_arrivals"], more.sum(0), atol=1e-9)


def test_a_column_of_thousands_has_whole_numbers(capsys):
    show("Title", pd.DataFrame({"persons": [2401.2, 855.2, -0.1], "price": [0.5, 0.25, 0.125]}))
    cells = capsys.readouterr().out.split()[3:]
    assert cells == ["2,401", "0.5", "855", "0.25", "0", "0.125"]
