"""One self-contained HTML page: no script, and nothing to fetch."""

from __future__ import annotations

import os

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from sshdfilter import __version__
from sshdfilter.errors import Fault
from sshdfilter.report import plots, tables
from sshdfilter.report.summary import Summary
from sshdfilter.text import escape, show_duration

_MOST_BARS = 62


def _render(summary: Summary, title: str) -> str:
    templates = Environment(
        loader=FileSystemLoader(os.path.dirname(__file__)),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return templates.get_template("page.html").render(
        title=escape(title),
        version=__version__,
        facts=summary.facts(),
        periods=summary.timeline.periods(_MOST_BARS),
        attacks=summary.attacks(),
        plots=plots,
        tables=tables,
        show_duration=show_duration,
    )


def write_page(summary: Summary, path: str, title: str) -> None:
    page = _render(summary, title)
    try:
        with open(path, "w", encoding="utf-8") as file:
            file.write(page)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise Fault(f"cannot write {path}: {error.strerror}; give --html another file") from None
