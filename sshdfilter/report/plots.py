"""The page's plots, as inline SVG without scripts. No client text goes into them."""

from __future__ import annotations

import time
from collections.abc import Sequence
from math import ceil, log10
from typing import Any

import pygal
from pygal.style import Style

from sshdfilter.report.attacks import Attack
from sshdfilter.report.timeline import DAY, HOUR, Period
from sshdfilter.text import escape, show_duration, show_time

_LENGTHS = (1, 10, 60, 600, HOUR, 6 * HOUR, DAY, 7 * DAY, 30 * DAY, 365 * DAY)
_MOST_LABELS = 6


def _without_scripts(root: Any) -> Any:
    for definitions in root.findall("defs"):
        for script in definitions.findall("script"):
            definitions.remove(script)
    return root


def _chart(kind: Any, **settings: Any) -> Any:
    """Colours and fonts are left to the page's style sheet, which has a dark form too."""
    chart = kind(
        style=Style(label_font_size=13, major_label_font_size=13, title_font_size=13),
        css=[],
        js=[],
        disable_xml_declaration=True,
        show_legend=False,
        truncate_label=-1,
        margin=8,
        margin_right=36,
        **settings,
    )
    return chart.add_xml_filter(_without_scripts)


def _counts_up_to(highest: int) -> list[dict[str, Any]]:
    """Round whole numbers for an axis, from 0 to at least `highest`."""
    steps = (digit * 10**power for power in range(20) for digit in (1, 2, 5))
    step = next(each for each in steps if each * 5 >= highest)
    return [{"value": n, "label": f"{n:,}"} for n in range(0, max(1, highest) + step, step)]


def _label_format(periods: Sequence[Period]) -> str:
    whole = len(periods) * periods[0].seconds
    if periods[0].seconds >= DAY:
        return "%Y-%m-%d" if whole > 300 * DAY else "%b %d"
    return "%b %d %H:%M" if whole > DAY else "%H:%M"


def over_time(periods: Sequence[Period], field: str) -> str:
    """Bars of each period's `guesses` or `blocks`."""
    counts = [getattr(period, field) for period in periods]
    form = _label_format(periods)
    chart = _chart(
        pygal.Bar,
        width=520,
        height=240,
        x_labels=[time.strftime(form, time.localtime(period.start)) for period in periods],
        x_labels_major_every=ceil(len(periods) / (_MOST_LABELS - len(form) // 5)),
        show_minor_x_labels=False,
        y_labels=_counts_up_to(max(counts)),
    )
    bars = [
        {"value": count or None, "tooltip": f"{show_time(period.start)}: {count:,}"}
        for period, count in zip(periods, counts)
    ]
    return str(chart.add(field, bars).render())


def _dot(attack: Attack) -> dict[str, Any]:
    others = f" and {attack.alike - 1:,} more like it" if attack.alike > 1 else ""
    what = f"{attack.guesses:,} in {show_duration(attack.seconds)}"
    return {
        "value": (log10(max(1, attack.seconds)), log10(attack.guesses)),
        "tooltip": f"{what} from {escape(attack.address)}{others}",
        "node": {"r": round(4.5 + 4 * log10(attack.alike), 1)},
    }


def length_against_guesses(attacks: Sequence[Attack]) -> str:
    """Both axes are logarithmic. That is done here, so that the ticks fall on round times."""
    longest = max(attack.seconds for attack in attacks)
    lengths = _LENGTHS[: max(3, 1 + sum(each < longest for each in _LENGTHS))]
    decades = max(1, ceil(log10(max(attack.guesses for attack in attacks))))
    chart = _chart(
        pygal.XY,
        width=1080,
        height=380,
        stroke=False,
        show_x_guides=True,
        x_title="Length of the attack",
        y_title="Guesses",
        xrange=(-0.05, log10(max(longest, lengths[-1]))),
        range=(-0.04 * decades, decades),
        x_labels=[{"value": log10(each), "label": show_duration(each)} for each in lengths],
        y_labels=[{"value": power, "label": f"{10**power:,}"} for power in range(decades + 1)],
    )
    # Large dots first, so that they cover no small one.
    dots = [_dot(attack) for attack in sorted(attacks, key=lambda attack: -attack.alike)]
    return str(chart.add("attacks", dots).render())
