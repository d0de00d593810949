"""Runs every `python` and `console` block of the README and the manual, and every example."""

import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import pytest
import stand_ins

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if BLOCK.search(p.read_text("utf-8"))
]
SHARED = "../shared/data"
FETCHED = re.compile(r'--wpp data\b|[ "]data/|"data"')


@pytest.fixture
def mirror(un_files):
    with stand_ins.serving(un_files) as address:
        yield address


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page, run, request, tmp_path, monkeypatch):
    names = {"__name__": "__main__"}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        # What `jaxmig fetch` downloads is played by stand-ins, with made-up numbers.
        if "fetch" in code:
            monkeypatch.setenv("JAXMIG_MIRROR", request.getfixturevalue("mirror"))
        elif FETCHED.search(code) and not (tmp_path / "data").exists():
            shutil.copytree(request.getfixturevalue("un_files"), tmp_path / "data")
        if SHARED in code:
            code = code.replace(SHARED, request.getfixturevalue("data").as_posix())
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            if line.startswith("$ "):
                program, *arguments = shlex.split(line[2:], comments=True)
                assert program == "jaxmig"
                result = run(*arguments)
                assert result.status == 0, f"{line}\n{result.err}"


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(script, tmp_path, monkeypatch, capsys, request):
    source = script.read_text("utf-8")
    if "JAXMIG_DATA" in source:
        monkeypatch.setenv("JAXMIG_DATA", str(request.getfixturevalue("data")))
    if FETCHED.search(source):
        shutil.copytree(request.getfixturevalue("un_files"), tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script.name, *(["--quick"] if "--quick" in source else [])])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out.strip()
