"""A briefing's parts, put into one HTML page."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

from ... import plot
from ..._notes import to_check
from .._notes import report
from .._screen import command_line
from . import _about, _figures, _words
from ._names import joined
from ._paths import Paths
from ._study import Study
from ._subjects import MOST_SUBJECTS, choose


def _chapter(paths: Paths, sources: _about.Sources) -> dict[str, Any]:
    parts = {
        "time": _figures.past_and_future(paths, sources),
        "people": [_figures.birthplaces(paths, sources), _figures.pyramid(paths, sources)],
    }
    chapter: dict[str, Any] = {"title": paths.subject.title, "answer": _words.answer(paths)}
    chapter["caveats"] = _about.caveats(paths)
    if paths.study.has_policy:
        parts["policy"] = [
            _figures.over_time(paths, "admissions", sources),
            _figures.corridors(paths, sources),
            _figures.others(paths, sources),
        ]
        chapter |= {"refusals": _words.refusals(paths), "targets": _figures.targets(paths)}
    return chapter | {name: list(filter(None, figures)) for name, figures in parts.items()}


def briefing(study: Study, of: Sequence[str] = (), sources: _about.Sources | None = None) -> str:
    """The page. It needs no other file, and runs no script."""
    subjects, sources = choose(study, of), sources or _about.sources_of(study)
    if not of and len(subjects) > MOST_SUBJECTS:
        left_out = joined(subject.name for subject in subjects[MOST_SUBJECTS:])
        report([f"The briefing leaves out {left_out}. Name the places that you want with --of."])
        subjects = subjects[:MOST_SUBJECTS]
    numbers = itertools.count(1)

    def chart(figure: _figures.Figure, whose: str) -> Markup:
        alternative = f"{whose}: {figure.title}. {figure.alternative}"
        # The serialiser of XML has escaped every text in it.
        return Markup(plot.as_svg(figure.chart, f"chart{next(numbers)}", alternative))

    content = {
        "title": joined(subject.title for subject in subjects),
        "question": _words.question(study, subjects),
        "chapters": [_chapter(Paths(study, subject), sources) for subject in subjects],
        "assumptions": _about.assumptions(study),
        "intervals": _about.intervals(study),
        "command": _about.command(study),
        "report": command_line(
            ["jaxmig", "report", "again", *(["--of", *of] if of else []), "--out", "briefing.html"]
        ),
    }
    if study.edited:
        report([to_check(f"{joined(study.edited)} changed after the run. The briefing says so.")])
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    template = environment.from_string((Path(__file__).parent / "page.html").read_text("utf-8"))
    return template.render(study=study, sources=sources, chart=chart, **content)
