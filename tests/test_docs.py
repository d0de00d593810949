"""Runs every `python` and `console` block of the README and the manual, and every example.

Output that a page shows must be what is printed. The stand-ins for the fetched files hold made-up
numbers, so output that depends on them is compared only where `JAXMIG_FETCHED` names the real ones'
folder.
"""

import ast
import contextlib
import os
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import pytest
import stand_ins

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(
    r"^```(python|console)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL
)
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if BLOCK.search(p.read_text("utf-8"))
]
FETCHED = re.compile(r'--wpp data\b|[ "]data/|"data"|jaxmig fetch')
REAL = os.environ.get("JAXMIG_FETCHED") and Path(os.environ["JAXMIG_FETCHED"]).resolve()


@pytest.fixture
def mirror(un_files):
    with stand_ins.serving(un_files) as address:
        yield address


def missing(shown, printed):
    """The pieces of the shown output that were not printed, or not in that order."""
    rest, absent = f" {' '.join(printed.split())} ", []
    for line in shown.splitlines():
        for piece in filter(None, (" ".join(part.split()) for part in line.split("..."))):
            _, found, after = rest.partition(piece if "..." in line else f" {piece} ")
            rest = f" {after}" if found else rest
            absent += [] if found else [piece]
    return absent


def test_shown_output_is_compared_piece_by_piece():
    printed = "a   1.25\nb  2\nc  3\n"
    assert not missing("a 1.2...\n...\nc 3", printed)
    assert missing("a 1.2\nc 3\nb 2", printed) == ["a 1.2", "b 2"]


class MadeUp:
    """The files and variables of a page that hold numbers from the stand-ins."""

    def __init__(self, folder, variables):
        self.folder, self.variables = folder, variables
        self.files, self.names = set(), set()

    def _times(self):
        files = (path for path in self.folder.rglob("*") if path.is_file())
        return {path.relative_to(self.folder): path.stat().st_mtime_ns for path in files}

    @contextlib.contextmanager
    def step(self, code, names=()):
        """Say whether `code`, which reads `names`, uses them. If so, what it makes joins them."""
        words = set(re.findall(r"[\w.-]+", re.sub(r"--(out|plot) \S+", "", code)))
        reads_file = any(path.parts[0] in words for path in self.files)
        uses = bool(FETCHED.search(code) or reads_file or self.names.intersection(names))
        times, values = self._times(), dict(self.variables)
        yield uses
        written = {path for path, time in self._times().items() if time != times.get(path)}
        bound = {k for k, v in self.variables.items() if k not in values or v is not values[k]}
        if uses:
            self.files |= written
            self.names |= bound
        else:
            self.files -= written
            self.names -= bound

    def execute(self, code, title):
        """Run a block of Python, and say whether any of its statements uses them."""
        used = False
        for statement in ast.parse(code).body:
            names = [node for node in ast.walk(statement) if isinstance(node, ast.Name)]
            read = {name.id for name in names if isinstance(name.ctx, ast.Load)}
            with self.step(ast.get_source_segment(code, statement), read) as uses:
                exec(compile(ast.Module([statement], []), title, "exec"), self.variables)
            used |= uses
        return used


def test_made_up_numbers_are_followed_through_variables_and_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made_up = MadeUp(tmp_path, {"Path": Path})
    steps = [
        ('a = "data/stocks.csv"\nb = 2', True),
        ("b + 1", False),
        ("def f(): return a", True),
        ('Path("out").mkdir()\nPath("out/x.csv").write_text(f())', True),
        ('Path("out/x.csv").read_text()', True),
        ('Path("x.csv").write_text("1")', False),
        ('a = Path("x.csv").read_text()\na + "0"', False),
    ]
    assert [(code, made_up.execute(code, "page")) for code, _ in steps] == steps


def test_only_contributors_need_data_that_cannot_be_fetched():
    texts = [ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("examples/*.*")]
    needing = {p.name for p in texts if re.search(r"\.\./shared|JAXMIG_DATA", p.read_text("utf-8"))}
    assert needing <= {"contributing.md", "benchmarks.md"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page, run, request, tmp_path, monkeypatch, capsys):
    made_up, wrong = MadeUp(tmp_path, {"__name__": "__main__"}), []

    def compare(shown, printed, fetched):
        if (REAL or not fetched) and (absent := missing(shown, printed)):
            wrong.append(f"Shown but not printed: {absent}\n{printed}")

    for language, code, shown in BLOCK.findall(page.read_text("utf-8")):
        if FETCHED.search(code) and not (tmp_path / "data").exists():
            if REAL:
                (tmp_path / "data").symlink_to(REAL)
            elif "fetch" not in code:
                shutil.copytree(request.getfixturevalue("un_files"), tmp_path / "data")
        if "fetch" in code:
            monkeypatch.setenv("JAXMIG_MIRROR", request.getfixturevalue("mirror"))
        if language == "python":
            fetched = made_up.execute(code, page.name)
            compare(shown, capsys.readouterr().out, fetched)
            continue
        for command in re.split(r"^\$ ", code.replace("\\\n", " "), flags=re.MULTILINE)[1:]:
            line, _, shown = command.partition("\n")
            program, *arguments = shlex.split(line, comments=True)
            assert program == "jaxmig"
            if not (REAL and arguments[0] == "fetch"):
                with made_up.step(line) as fetched:
                    result = run(*arguments)
                assert result.status == 0, f"{line}\n{result.err}"
                compare(shown, result.out + result.err, fetched)
    assert not wrong, "\n".join(wrong)


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(script, tmp_path, monkeypatch, capsys, request):
    source = script.read_text("utf-8")
    if FETCHED.search(source):
        shutil.copytree(request.getfixturevalue("un_files"), tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script.name, *(["--quick"] if "--quick" in source else [])])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out.strip()
