"""A replay's summary, for reading."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from sshdfilter.core.events import ACCEPTED, FAILED, INVALID, NOAUTH, NOID
from sshdfilter.replay.driver import Replay
from sshdfilter.replay.totals import SHOWN, Totals
from sshdfilter.text import counted, escape, show_duration, show_rule, show_time

_ROWS: dict[str, tuple[str, ...]] = {"Guesses": (FAILED, INVALID)}
_SSH_ROWS = {
    **_ROWS,
    "Probes without SSH (noid)": (NOID,),
    "Left without a name (noauth)": (NOAUTH,),
}


def _table(alignment: str, rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows)]
    for row in rows:
        cells = (f"{cell:{side}{width}}" for cell, side, width in zip(row, alignment, widths))
        yield "  ".join(cells).rstrip()


def _attempts(totals: Totals, of_ssh: bool) -> Iterator[str]:
    figures = {
        title: (sum(totals.seen[k] for k in kinds), sum(totals.stopped[k] for k in kinds))
        for title, kinds in (_SSH_ROWS if of_ssh else _ROWS).items()
    }
    figures["Logins"] = totals.seen[ACCEPTED], totals.refused
    rows = [
        (title, f"{seen:,}", f"{stopped:,}", f"{seen - stopped:,}")
        for title, (seen, stopped) in figures.items()
    ]
    return _table("<>>>", [("", "In the log", "Stopped", "Let through"), *rows])


def _blocks(totals: Totals) -> Iterator[str]:
    if not totals.blocks:
        yield "No address would have been blocked."
        return
    sources = f"{'over ' if totals.pruned else ''}{counted(len(totals.offenders), 'address', 'es')}"
    yield f"{counted(totals.blocks, 'block')} of {sources}:"
    rows = [
        (target, f"{x.blocks:,}", show_duration(x.longest), f"{x.stopped:,}", show_rule(x.rule))
        for target, x in totals.worst(SHOWN)
    ]
    yield from _table("<>>><", [("Address", "Blocks", "Longest", "Stopped", "Rule"), *rows])
    if len(totals.offenders) > SHOWN:
        yield f"These are the {SHOWN} that were stopped most; --json lists every block."


def _logins(totals: Totals, dated: bool) -> Iterator[str]:
    if not totals.refused:
        yield "No login would have been refused."
        return
    yield f"{counted(totals.refused, 'login')} would have been refused:"
    rows = [
        (x.address, escape(x.user or ""), show_time(x.when) if dated else "-", show_rule(x.rule))
        for x in totals.refusals.values()
    ]
    yield from _table("<<<<", [("Address", "User", "First", "Rule"), *rows])
    if len(rows) == SHOWN < totals.refused:
        yield f"These are the first {SHOWN}; --json lists every login."


def summary(run: Replay, totals: Totals, rulebook: str) -> Iterator[str]:
    span = "" if run.first is None else f", {show_time(run.first)} to {show_time(run.when)}"
    yield f"Rulebook: {rulebook}"
    lines = counted(run.progress.lines, "line")
    yield f"Read {lines}{span}; {run.recogniser.unrecognised:,} unrecognised."
    attempts = _attempts(totals, not run.engine.config.pack)
    for section in (attempts, _blocks(totals), _logins(totals, run.first is not None)):
        yield ""
        yield from section
