"""Measures sshdfilter beside fail2ban and SSHGuard, and prints the tables as Markdown.
The exit status is 1 if a target is missed, and 2 if a measure could not be taken."""

import argparse
import compileall
import os
import sys
import time
import traceback
from pathlib import Path

from tests.benchmark import (
    commands,
    fleet,
    footprint,
    guessers,
    machine,
    manual,
    reaction,
    replay,
    stored,
)
from tests.benchmark.plan import Plan
from tests.benchmark.results import comparison, own_figures

MEASURES = {
    "latency": reaction.latency,
    "burst": reaction.burst,
    "guessers": guessers.guessers,
    "idle": footprint.idle,
    "replay": replay.replay,
    "stored": stored.stored,
    "repair": stored.repair,
    "flood": footprint.flood,
    "scaling": replay.scaling,
    "login": commands.login,
    "status": commands.status,
    "connect": commands.connect,
    "fleet": fleet.fleet,
}


def _parse():
    parser = argparse.ArgumentParser("tests/benchmark/run", description=__doc__)
    add = parser.add_argument
    add("measures", nargs="*", metavar="MEASURE", help=f"only these, of: {', '.join(MEASURES)}")
    add("--log", metavar="FILE", help="also replay this plain log, repeated to 200,000 lines")
    add("--no-peers", action="store_true", help="measure sshdfilter alone")
    add("--quick", action="store_true", help="tiny sizes, only to see that the measures work")
    add("--publish", action="store_true", help="write the results into docs/performance.md")
    arguments = parser.parse_args()
    for name in arguments.measures:
        if name not in MEASURES:
            parser.error(f"no measure {name!r}; there are {', '.join(MEASURES)}")
    if arguments.publish and (arguments.quick or arguments.no_peers):
        parser.error("--publish takes full figures, so neither --quick nor --no-peers")
    if arguments.log:
        arguments.log = Path(os.environ.get("SSHDFILTER_CALLED_FROM", ""), arguments.log)
        if not arguments.log.is_file():
            parser.error(f"{arguments.log} is not a file")
    return arguments


def _take(name, plan):
    """The measure's rows, or None: one that fails does not cost the others theirs."""
    busy = not plan.quick and machine.busy()
    print(f"{name}... ", end="", file=sys.stderr, flush=True)
    began = time.monotonic()
    try:
        rows = list(MEASURES[name](plan))
    except Exception:
        print("failed", traceback.format_exc(), sep="\n", file=sys.stderr)
        return None
    took = time.monotonic() - began
    busy = busy or (not plan.quick and machine.busy())
    print(f"{took:.0f} s{', on a busy machine' * busy}", file=sys.stderr)
    return [row._replace(busy=busy) for row in rows]


def main():
    arguments = _parse()
    plan = Plan(arguments.quick, not arguments.no_peers, arguments.log)
    # As pip does for an installed package. A start that compiles is slower and larger.
    compileall.compile_dir(manual.TOP / "sshdfilter", quiet=2)
    taken = {name: _take(name, plan) for name in arguments.measures or MEASURES}
    rows = [row for measured in taken.values() for row in measured or ()]
    parts = [machine.described(rows), comparison(rows), own_figures(rows)]
    print(*filter(None, parts), sep="\n", end="")
    lacking = [name for name, measured in taken.items() if measured is None]
    if arguments.publish:
        lacking = manual.publish(taken, MEASURES)
    if lacking:
        held = "; nothing is published until they are" if arguments.publish else ""
        print(f"not measured: {' '.join(lacking)}{held}", file=sys.stderr)
        return 2
    return 0 if plan.quick or all(row.met is not False for row in rows) else 1


if __name__ == "__main__":
    sys.exit(main())
