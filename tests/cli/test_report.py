"""The briefing, in a real browser, and the workbook."""

import contextlib
import json
import os
import re
import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxmig.cli import main
from jaxmig.cli._briefing import _subjects, _words
from jaxmig.cli._briefing._study import Study

RELEASES = Path(__file__).parents[1] / "release"
DATA = RELEASES / "ada2a42/in"
PROJECT = ["project", "--wpp", DATA / "wpp", "--start", 2020, "--end", 2030]
PROJECT += ["--stocks", DATA / "stocks.csv", "--baseline", "last"]
PROJECT += ["--what-if", "BEL -25% from 2025", "--diversion", 0.3, "--replicates", 5]
LABELS = ["<script>alert(1)</script>", '=A1 "$x$" & {{ 7*7 }}', "北京", "NA"]

# Pairs of texts in one chart whose boxes overlap, and texts that leave their chart.
COLLISIONS = """() => [...document.querySelectorAll("svg")].flatMap(svg => {
    const all = [...svg.querySelectorAll("text")]
        .map(t => [t.textContent, t.getBoundingClientRect()]);
    const frame = svg.getBoundingClientRect();
    return all.flatMap(([text, a], i) => [
        ...(a.left < frame.left - 1 || a.right > frame.right + 1 ? [text] : []),
        ...all.slice(0, i).filter(([, b]) => a.left < b.right - 1 && b.left < a.right - 1
            && a.top < b.bottom - 2 && b.top < a.bottom - 2).map(([other]) => [text, other]),
    ]);
})"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    out = tmp_path_factory.mktemp("study")
    assert main([*map(str, PROJECT), "--out", str(out)]) == 0
    return out


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        (pytest.fail if os.environ.get("JAXMIG_NEEDS_BROWSER") else pytest.skip)("needs Chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@contextlib.contextmanager
def opened(browser, path):
    """The page, once it has been found to stand alone and to fit a phone and a desk."""
    with browser.new_context(offline=True) as context:
        page, events, address = context.new_page(), [], Path(path).resolve().as_uri()
        page.on("request", lambda request: events.append(request.url))
        for kind in ("console", "pageerror", "dialog"):
            page.on(kind, lambda event: events.append(event))
        page.goto(address)
        page.evaluate("document.querySelectorAll('details').forEach(d => d.open = true)")
        for width in (390, 1280):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert not page.evaluate(COLLISIONS)
        assert events == [address] and not page.locator("script").count()
        assert not re.search(r"\b(nan|inf|None)\b", page.inner_text("body"))
        for part in ("figcaption b", ".unit", "svg[role=img][aria-label]", ".source", "table"):
            assert page.locator(f"figure {part}").count() == page.locator("figure").count()
        yield page


def table(page, name):
    """A table of the page, as numbers."""
    rows = page.locator(f'table[aria-label="{name}"] tr').all_inner_texts()
    heading, *body = ([cell.strip() for cell in row.split("\t")] for row in rows)
    cells = pd.DataFrame(body, columns=heading).set_index(heading[0])
    return cells.map(lambda text: float(text.replace(",", "") or "nan"))


def rows(folder, name, **where):
    frame = pd.read_csv(folder / f"{name}.csv")
    return frame[np.all([frame[key].isin(np.atleast_1d(x)) for key, x in where.items()], axis=0)]


def same(shown, expected, rounding=0.5):
    np.testing.assert_allclose(shown.dropna(), expected, rtol=0, atol=rounding * 1.001)


def test_a_what_if_shows_the_figures_of_its_files(run, study, browser):
    assert run("report", study, "--out", "page.html").status == 0
    own, moves = (rows(study, name, region="BEL") for name in ("what_if", "what_if_moves"))
    with opened(browser, "page.html") as page:
        answer = page.inner_text(".answer")
        assert "Belgium" in answer and "BEL" not in answer and "80% interval" in answer
        assert f"{float(f'{-own.population_change.iloc[-1]:.3g}'):,.0f} fewer" in answer
        for title, column, scale, rounding in (
            ("Population", "population", 1, 0.5),
            ("Working ages", "working_age", 1, 0.5),
            ("Support ratio", "support_ratio", 1, 0.005),
            ("Foreign-born share", "foreign_born_share", 100, 0.005),
        ):
            shown = table(page, f"Belgium: {title}")
            same(shown["Without the policy"], scale * own[column], rounding)
            same(shown["With the policy"], scale * own[f"{column}_what_if"], rounding)
        shown = table(page, "Belgium: Population")
        low = rows(study, "what_if_quantiles", region="BEL", quantile=0.1)
        same(shown["Without the policy, low"], low["population"])
        wpp = rows(study, "reference", region="BEL").set_index("year")["population"]
        same(shown["Until 2020"], wpp.loc[:2020])
        net = (moves["immigrants_what_if"] - moves["emigrants_what_if"]) / 5
        same(table(page, "Belgium: Net migration")["With the policy"], net)
        admitted = (moves["immigrants"] - moves["returning"]) / 5
        same(table(page, "Belgium: Admissions")["Without the policy"], admitted)

        groups = table(page, "Belgium: The largest groups of foreign-born")
        assert groups.loc["Austria", "2010"] == 7954  # as in the input
        same(groups.sum()[["2030"]], own["foreign_born_what_if"].iloc[-1], 0.5 * len(groups))
        ages = rows(study, "what_if_population", region="BEL", year=2030, sex="female")
        same(table(page, "Belgium: Ages in 2030")["Females in 2030"], ages["what_if"])
        refused = rows(study, "what_if_flows", orig="AUT", dest="BEL")[["change", "turned_away"]]
        same(table(page, "Belgium: Who is turned away").loc["Austria"], refused.sum())
        assert "--what-if 'BEL -25% from 2025'" in page.inner_text("pre")


def test_a_bloc_has_the_interval_of_its_sum(run, study, browser):
    assert run("report", study, "--of", "EU", "Namibia", "all", "--out", "page.html").status == 0
    members = ["AUT", "BEL"]
    drawn = pd.read_parquet(study / "replicates.parquet").query("region in @members")
    sums = drawn.groupby(["year", "replicate"])["population"].sum().astype(float).unstack()
    with opened(browser, "page.html") as page:
        shown = table(page, "European Union: Population")
        people = rows(study, "what_if", region=members).groupby("year")["population_what_if"].sum()
        same(shown["With the policy"], people)
        same(shown["With the policy, high"], np.quantile(sums, 0.9, axis=1), 1)
        text = page.inner_text("body")
        assert "The projection lacks Bulgaria" in text and "Namibia: Who lives there" in text


def test_a_target_and_the_caveats_of_the_stocks(run, study, browser):
    """The tables of a target, and of stocks that count citizens, as `project` lays them out."""
    folder = shutil.copytree(study, Path("target"))
    (folder / "run.json").unlink()
    targets = {"year": [2025, 2030], "region": "BEL", "measure": "support_ratio", "target": 3}
    targets |= {"reached": [3.5, 3], "price": [0, 123_456], "met": [1, 0.4]}
    pd.DataFrame(targets).to_csv(folder / "targets.csv", index=False)
    places = pd.read_csv(folder / "places.csv").assign(data_type="C R", carried_forward=True)
    places.to_csv(folder / "places.csv", index=False)
    assert run("report", folder, "--out", "page.html").status == 0
    with opened(browser, "page.html") as page:
        assert "people a year are admitted" in page.inner_text(".answer p + p").split(". ")[0]
        last = page.locator('table[aria-label="Belgium: targets"] tr').last.inner_text()
        assert last.split("\t")[3:] == ["3.00", "3.00", "1,235 for 0.01", "40%"]
        for caveat in ("count foreign citizens", "refugees added", "carried forward"):
            assert caveat in page.inner_text("body")


@pytest.mark.parametrize(
    ("folder", "title", "figures"),
    [
        ("79990c1/project", "The 4 regions together", 5),
        ("ada2a42/what_if", "Belgium", 12),
        ("ada2a42/from_types", "Belgium", 10),
    ],
)
def test_a_folder_with_no_record_gives_what_it_can(run, folder, title, figures):
    assert run("report", RELEASES / folder, "--out", "page.html").status == 0
    page = Path("page.html").read_text("utf-8")
    assert f"{title}: population" in page and page.count("<svg") == figures
    assert "has no record" in page


def test_users_labels_stay_text(run, browser):
    Path("own").mkdir()
    names = dict(zip(["AUT", "BEL", "CIV", "NAM"], LABELS, strict=True))
    for path in (RELEASES / "ada2a42/what_if").iterdir():
        pd.read_csv(path).replace(names).to_csv(Path("own", path.name), index=False)
    assert run("report", "own", "--out", "page.html", "--of", *LABELS[:2]).status == 0
    with opened(browser, "page.html") as page:
        assert page.inner_text("h1").startswith(f"{LABELS[0]} and {LABELS[1]}:")
        assert set(LABELS[1:]) <= set(page.locator("svg text").all_text_contents())


@pytest.mark.parametrize(
    ("sentence", "labels"),
    [
        ("Côte d'Ivoire -25% from 2030", ["CIV"]),
        ("AUT,nam>BEL closed to 2030", ["BEL", "AUT", "NAM"]),
        ("BEL closed to born NAM,CIV from 2025", ["BEL", "NAM", "CIV"]),
        ("BEL admits +20%", ["BEL"]),
        ("AUT e0 +2 by 2050", ["AUT"]),
        ("AUT support_ratio >= 2", ["AUT"]),
        ("all =5000", ["All"]),
    ],
)
def test_whom_a_policy_names(study, sentence, labels):
    found = _subjects.named_in(Study.from_folder(study), sentence)
    assert [subject.label for subject in found] == labels


def test_rounding():
    figures = [84_123_456, 999_960, 352_449, 9_644, 11.6, -0.2, 8.2e9]
    shown = ["84.1 million", "1.00 million", "352,000", "9,640", "12", "0", "8.20 billion"]
    assert list(map(_words.rounded, figures)) == shown


def test_what_cannot_be_reported(run, study):
    for arguments, message in (
        ([study, "--of", "Atlantis"], "not among the places"),
        ([RELEASES / "ada2a42/quota"], "has no indicators.csv"),
        ([Path(__file__).parent / "record"], "results of jaxmig quota"),
        (["nowhere"], "not a folder"),
    ):
        result = run("report", *arguments, "--out", "page.html")
        assert result.status == 1 and message in result.err
    assert "what format" in run("report", study, "--out", "page.csv").err and not os.listdir()
    shutil.copytree(study, "edited")
    pd.read_csv("edited/what_if.csv").round().to_csv("edited/what_if.csv", index=False)
    assert "what_if.csv changed" in run("report", "edited", "--out", "page.html").err
    assert "Take care" in Path("page.html").read_text("utf-8")


def test_a_projection_runs_again(run, study):
    record = json.loads((study / "run.json").read_text("utf-8"))
    names = {Path(file["path"]).name for file in record["inputs"]}
    assert names == {"stocks.csv", *os.listdir(DATA / "wpp")} and record["seed"] == 0
    assert "The results agree" in run("rerun", study, "--out", "again").out


def test_the_workbook(run, study):
    assert run(*PROJECT, "--out", "study.xlsx").status == 0 and os.listdir() == ["study.xlsx"]
    book = openpyxl.load_workbook("study.xlsx")
    about = dict(book.worksheets[0].values)
    assert set(book.sheetnames[1:]) <= set(about) and "BEL -25% from 2025" in about["Command"]
    sheet = pd.read_excel("study.xlsx", "what_if", engine="openpyxl")
    assert list(sheet)[1:3] == ["region", "region_name"]
    assert set(sheet.loc[sheet["region"] == "CIV", "region_name"]) == {"Côte d'Ivoire"}
    expected = pd.read_csv(study / "what_if.csv")
    pd.testing.assert_frame_equal(sheet.drop(columns="region_name"), expected, check_dtype=False)
