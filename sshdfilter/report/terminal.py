"""A summary as tables for a terminal of 80 columns or more."""

from __future__ import annotations

from typing import Any

from rich.console import Console, Group, RenderableType
from rich.padding import Padding
from rich.table import Column
from rich.table import Table as Grid
from rich.text import Text

from sshdfilter.report import tables
from sshdfilter.report.timeline import DAY
from sshdfilter.text import show_duration, show_time

_BAR = 20


def _grid() -> Grid:
    return Grid(box=None, pad_edge=False, header_style="dim", padding=(0, 0, 0, 2))


def _with_reasons(table: tables.Table, widths: list[int]) -> Group:
    def line(cells: list[str]) -> str:
        return "  ".join(map(str.ljust, cells[:-1], widths))

    lines: list[RenderableType] = [Text(line([each.heading for each in table.columns]), "dim")]
    for row in table.rows:
        lines += [Text(line(row)), Padding(Text(row[-1]), (0, 0, 0, 4))]
    return Group(*lines)


def _ranking(table: tables.Table, width: int) -> RenderableType:
    # An address is never cut or folded for the sake of a date: the time of day goes first.
    rows, columns = table.rows, table.columns
    widths = [max(map(len, cells)) for cells in zip([each.heading for each in columns], *rows)]
    if columns[-1].field == "last" and sum(widths) + 2 * (len(widths) - 1) > width:
        rows = [[*row[:-1], row[-1].split()[0]] for row in rows]
    # Nor for the sake of a reason: that gets a line of its own below it.
    if columns[-1].field == "reason":
        return _with_reasons(table, widths)
    grid = _grid()
    for column in columns:
        if column.is_text:
            grid.add_column(column.heading, overflow="fold")
        else:
            grid.add_column(column.heading, justify="right", no_wrap=True)
    for row in rows:
        grid.add_row(*map(Text, row))
    return grid


def _over_time(periods: list[dict[str, int]], mark: str) -> Grid:
    grid = _grid()
    grid.add_column("From", no_wrap=True)
    highest = {field: max(1, *(each[field] for each in periods)) for field in ("guesses", "blocks")}
    for field, colour in zip(highest, ("blue", "red")):
        grid.add_column(field.capitalize(), justify="right", no_wrap=True)
        grid.add_column(style=colour, overflow="crop")
    for period in periods:
        start = show_time(period["start"])
        cells = [start.split()[0] if period["seconds"] >= DAY else start]
        for field, most in highest.items():
            cells += [f"{period[field]:,}", mark * -(-period[field] * _BAR // most)]
        grid.add_row(*cells)
    return grid


def render(facts: dict[str, Any], title: str) -> str:
    """In colour only where standard output is a terminal and NO_COLOR is not set."""
    console = Console(markup=False, emoji=False, highlight=False)
    with console.capture() as captured:
        console.print(title, style="bold")
        console.print(tables.NOTHING if facts["first"] is None else tables.span(facts))
        _print_sections(console, facts)
    # rich ends a cell that it has cut with an ellipsis, whatever the encoding.
    text = captured.get().replace("…", "~") if console.options.ascii_only else captured.get()
    return "\n".join(line.rstrip() for line in text.splitlines())


def _print_advice(console: Console, advice: list[dict[str, str]]) -> None:
    console.print("\nWhat to do", style="bold")
    for number, each in enumerate(advice, 1):
        grid = Grid.grid(Column(no_wrap=True), Column(overflow="fold"), padding=(0, 1))
        grid.add_row(f"{number}.", Text(each["finding"], style="yellow"))
        grid.add_row("", Text(each["action"]))
        console.print(grid)


def _print_table(console: Console, table: tables.Table) -> None:
    console.print(f"\n{table.title}", style="bold")
    if table.rows:
        console.print(_ranking(table, console.width))
    if table.note:
        console.print(table.note, style="dim")


def _print_sections(console: Console, facts: dict[str, Any]) -> None:
    if facts.get("advice"):
        _print_advice(console, facts["advice"])
    totals = [tables.totals(facts)] if facts["first"] is not None else []
    for table in (
        *totals,
        *tables.services(facts),
        *tables.blocked(facts),
        *tables.rankings(facts),
    ):
        _print_table(console, table)
    if periods := facts["periods"]:
        console.print(f"\nOver time, {show_duration(periods[0]['seconds'])} a row", style="bold")
        console.print(_over_time(periods, "#" if console.options.ascii_only else "■"))
    for note in tables.notes(facts):
        console.print(f"\n{note}")
