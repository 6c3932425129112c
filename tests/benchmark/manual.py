"""Writes the figures and the chart into the manual."""

import json
import re
from pathlib import Path

from tests.benchmark import chart, machine
from tests.benchmark.results import Row, comparison, losses, own_figures

TOP = Path(__file__).parents[2]
PAGE, CHART = TOP / "docs/performance.md", TOP / "docs/performance.svg"
# What was last published, so that one measure can be taken again by itself.
KEPT = TOP / ".cache/benchmark.json"


def filled(page, rows):
    """The page with what stands between each pair of marks replaced."""
    parts = {
        "machine": machine.described(rows),
        "comparison": comparison(rows),
        "losses": losses(rows),
        "own": own_figures(rows),
    }
    marks = re.compile(r"(<!-- (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
    return marks.sub(lambda found: f"{found[1]}\n{parts[found[2]]}\n{found[3]}", page)


def publish(taken, names):
    """Returns the measures that have no rows yet; with any, the manual stays as it is."""
    kept = {**(json.loads(KEPT.read_text()) if KEPT.exists() else {}), **taken}
    KEPT.parent.mkdir(exist_ok=True)
    KEPT.write_text(json.dumps(kept))
    lacking = [name for name in names if not kept.get(name)]
    if not lacking:
        rows = [Row(*fields) for name in names for fields in kept[name]]
        PAGE.write_text(filled(PAGE.read_text(), rows))
        CHART.write_text(chart.draw(rows))
    return lacking
