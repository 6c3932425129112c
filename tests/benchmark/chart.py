"""The comparison as an SVG: a panel for each row, each on a linear scale of its own."""

from statistics import median
from xml.sax.saxutils import escape

from tests.benchmark.results import FILE, PEERS, US, WRAPPER, number

_NAMES = {WRAPPER: f"{US}, wrapper", FILE: f"{US}, file"}
_PANEL_WIDTH, _PANEL_HEIGHT, _LABELS, _LONGEST_BAR, _LINE, _MARGIN = 470, 140, 130, 250, 20, 16
_OURS, _THEIRS = "#0b6bcb", "#a3abb5"


def _panel(row):
    medians = {who: median(samples) for who, samples in row.samples.items()}
    scale = _LONGEST_BAR / (max(medians.values()) or 1)
    better = f"{'longer' if row.more_is_better else 'shorter'} is better"
    yield f'<text y="14" font-weight="bold">{escape(row.title)}</text>'
    yield f'<text y="31" fill="#59636e">{escape(f"{row.unit}; {better}".lstrip("; "))}</text>'
    for place, (who, value) in enumerate(medians.items()):
        top, length = 40 + place * _LINE, max(value * scale, 1 if value else 0)
        colour = _THEIRS if who in PEERS else _OURS
        yield f'<text y="{top + 12}">{_NAMES.get(who, who)}</text>'
        yield f'<rect x="{_LABELS}" y="{top}" width="{length:.1f}" height="15" fill="{colour}"/>'
        yield f'<text x="{_LABELS + length + 6:.1f}" y="{top + 12}">{number(value)}</text>'


def draw(rows):
    compared = [row for row in rows if row.compared]
    width = 2 * _PANEL_WIDTH + _MARGIN
    height = (len(compared) + 1) // 2 * _PANEL_HEIGHT + _MARGIN
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        f'viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12" fill="#1f2328">',
        f"<title>{US} beside {' and '.join(PEERS)}: medians</title>",
        '<rect width="100%" height="100%" fill="white"/>',
    ]
    for place, row in enumerate(compared):
        left, top = _MARGIN + place % 2 * _PANEL_WIDTH, _MARGIN + place // 2 * _PANEL_HEIGHT
        lines += [f'<g transform="translate({left} {top})">', *_panel(row), "</g>"]
    return "\n".join([*lines, "</svg>", ""])
