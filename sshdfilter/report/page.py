"""One self-contained HTML page: no script, and nothing to fetch."""

from __future__ import annotations

import os
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from sshdfilter import __version__
from sshdfilter.errors import Fault, UsageFault
from sshdfilter.report import plots, tables
from sshdfilter.report.summary import Summary
from sshdfilter.text import escape, show_duration

_MOST_BARS = 62


def _render(summary: Summary, title: str, facts: dict[str, Any]) -> str:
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
        facts=facts,
        periods=summary.timeline.periods(_MOST_BARS),
        attacks=summary.attacks(),
        plots=plots,
        tables=tables,
        show_duration=show_duration,
    )


def check_path(path: str) -> None:
    """In `--html auth.log*` the shell makes a log the page's name. Raises Fault."""
    if path == "-":
        raise UsageFault("--html takes a file; for standard output, name /dev/stdout")
    if not os.path.isdir(os.path.dirname(path) or "."):
        raise Fault(f"cannot write {path}: no such directory; give --html another file")
    if os.path.isfile(path) and os.path.getsize(path) and not path.endswith((".html", ".htm")):
        raise UsageFault(f"--html would overwrite {path}; expected a new file, or one named .html")


def write_page(
    summary: Summary, path: str, title: str, facts: dict[str, Any] | None = None
) -> None:
    """`facts` are the summary's, with what `report` adds from this host."""
    check_path(path)
    page = _render(summary, title, facts or summary.facts())
    try:
        with open(path, "w", encoding="utf-8") as file:
            file.write(page)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise Fault(f"cannot write {path}: {error.strerror}; give --html another file") from None
