"""`sshdfilter replay`: what the rulebook would have done to an old log."""

from __future__ import annotations

import argparse
import gc
import json
import os
import sys
from collections.abc import Iterator, Sequence

from sshdfilter import config as rulebooks
from sshdfilter.commands import file_name
from sshdfilter.commands.common import warn
from sshdfilter.commands.progress import progress
from sshdfilter.core.config import Config
from sshdfilter.errors import Fault
from sshdfilter.replay import plain
from sshdfilter.replay.driver import Observer, Replay
from sshdfilter.replay.files import STDIN, LogFile
from sshdfilter.replay.observers import Explanations, History, JsonLines
from sshdfilter.replay.order import Log, in_order
from sshdfilter.replay.totals import Totals
from sshdfilter.report.summary import Summary
from sshdfilter.sources import lookalikes
from sshdfilter.sources.formats import MOST_REPEATS
from sshdfilter.sources.lines import LONGEST_LINE
from sshdfilter.sources.reading import reading_of
from sshdfilter.text import counted, escape

# Input this short has been pasted or echoed, to see how it is read.
_FEW_LINES = 20

_EXAMPLES = """examples:
  sshdfilter replay /var/log/auth.log*        rotated logs, in time order
  sshdfilter replay --config new.rc auth.log  try a rulebook before using it
  sshdfilter replay --service exim mainlog    another service's log
  journalctl -u ssh | sshdfilter replay -     the journal
  sshdfilter replay -                         paste a line, see how it is read
  sshdfilter replay --html ssh.html auth.log  also write a page with plots"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", metavar="FILE", nargs="+", help="a log, plain or compressed; - is standard input"
    )
    parser.add_argument(
        "--html", metavar="FILE", type=file_name, help="also write a page with plots"
    )
    parser.add_argument(
        "--service", metavar="NAME", help="the log is another service's; see sshdfilter services"
    )
    parser.epilog = _EXAMPLES


def _rulebook(path: str | None, service: str | None) -> Config:
    config = rulebooks.load(path)
    if config.broken:
        raise Fault("\n".join(str(problem) for problem in config.problems if problem.error))
    for problem in config.problems:
        print(f"sshdfilter: {problem}", file=sys.stderr)
    if any(line.names for line in config.addresses):
        warn("replay looks up no names, so IPPOLICY's host names match no address here")
    return config if service is None else rulebooks.for_service(config, service)


def _files(paths: Sequence[str]) -> list[LogFile]:
    files: dict[tuple[int, int], LogFile] = {}
    for file in map(LogFile, paths):
        if files.setdefault(file.identity, file) is not file:
            warn(f"{file.name} is given twice, and is read once")
    return list(files.values())


def _explained(logs: Sequence[Log], config: Config, as_json: bool) -> bool:
    if [log.file.path for log in logs] != [STDIN]:
        return False
    if config.options.debug or os.isatty(0):
        return True
    return not as_json and logs[0].at_most(_FEW_LINES)


def _cautions(replay: Replay, totals: Totals, server: str) -> Iterator[str]:
    read = replay.progress
    yield from replay.engine.config.stalls
    if read.skipped:
        yield f"skipped {counted(read.skipped, 'line')} of over {LONGEST_LINE:,} characters"
    if read.capped:
        yield f"{counted(read.capped, 'repeat count')} above {MOST_REPEATS:,} counted as that many"
    if read.unfollowed:
        yield lookalikes.complaint(read.unfollowed, read.why_unfollowed)
    yield from read.oddities
    if read.unknown_month:
        yield f"the month {read.unknown_month!r} is not known, so the dates are a guess"
    if read.overlap:
        yield "the logs overlap in time and were merged; a password that is in two counts twice"
    if read.lines and not any(totals.seen.values()):
        cure = "" if replay.engine.config.pack else ", or --service NAME for another server's"
        yield f"found no login and no failure; expected a log with the messages of {server}{cure}"
    elif read.lines > _FEW_LINES:
        if replay.first is None:
            yield "the log has no time stamps, so no block ends and no count is forgotten"
        if 2 * read.raw > read.lines:
            yield "the lines have no syslog tag; a client can forge lines of sshd -e or -E"


def _play(replay: Replay, logs: Sequence[Log], with_bar: bool) -> None:
    sizes = [log.file.size for log in logs]
    total = None if None in sizes else sum(filter(None, sizes))
    # The run makes no cycles, and looking for them would only slow it down.
    gc.disable()
    try:
        with progress(total, "replay") as advance:
            replay.run(logs, advance if with_bar else lambda amount: None)
    finally:
        gc.freeze()
        gc.enable()


def run(arguments: argparse.Namespace) -> int:
    config, files = _rulebook(arguments.config, arguments.service), _files(arguments.files)
    totals, history, explanations = Totals(), Summary(), None
    observers: list[Observer] = [totals]
    if arguments.html:
        from sshdfilter.report import page

        page.check_path(arguments.html)
        observers.append(History(history.add))
    logs = in_order(files, reading_of(config.options.sshdname, config.pack).parser())
    if arguments.json:
        observers.append(JsonLines([log.file.path for log in logs]))
    page_alone = arguments.html == "/dev/stdout"
    if not page_alone and _explained(logs, config, arguments.json):
        explanations = Explanations(sys.stderr if arguments.json else sys.stdout)
        observers.append(explanations)
        if os.isatty(0):
            print("Paste log lines, and end with Ctrl-D.", file=sys.stderr)
    replay = Replay(config, observers, explanations)
    _play(replay, logs, with_bar=not explanations)

    if arguments.json:
        print(json.dumps(totals.facts(replay), separators=(",", ":")))
    elif not page_alone:
        lines = [*([""] if explanations else []), *plain.summary(replay, totals, config.path)]
        print("\n".join(map(escape, lines)))
    sys.stdout.flush()
    for caution in _cautions(replay, totals, arguments.service or config.options.sshdname):
        warn(caution)
    if arguments.html:
        more = f" and {counted(len(files) - 1, 'other log')}" if files[1:] else ""
        title = f"Replay of {os.path.basename(files[0].name)}{more}"
        page.write_page(history, arguments.html, title)
    if damage := replay.progress.damage:
        raise Fault("\n".join(f"{each}; the lines before that are counted" for each in damage))
    return 0
