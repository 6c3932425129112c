"""What the log has gained since the last call. A place in it is plain JSON, for the next call."""

from __future__ import annotations

import os
from contextlib import closing, suppress
from typing import Any, NamedTuple

from sshdfilter.core.events import Record
from sshdfilter.core.options import JOURNAL, STANDARD_INPUT, WRAPPER, Options
from sshdfilter.errors import Fault
from sshdfilter.sources.group import is_journal
from sshdfilter.sources.hosts import Hosts, own_names
from sshdfilter.sources.lines import LineSplitter
from sshdfilter.sources.logfile import LogFile
from sshdfilter.sources.reading import reading_of

# The most that one call reads: past that, the newest.
MOST_BYTES = 1 << 20
MOST_ENTRIES = 2000

_USUAL_LOGS = ("/var/log/auth.log", "/var/log/secure", "/var/log/authlog")
_JOURNAL_PATIENCE = 2
# Read again before the new part, since `last message repeated` refers to the line before it.
_CONTEXT = 2048


class NewRecords(NamedTuple):
    records: list[Record]
    place: Any
    cut: bool = False  # more was new than one call reads


def log_of(options: Options) -> str:
    """The first `logsource` that can be read after the fact, or else the system's log."""
    for name in options.logsource:
        if name not in (WRAPPER, STANDARD_INPUT) and not _is_special(name):
            return str(name)
    return next(filter(os.path.isfile, _USUAL_LOGS), JOURNAL)


def _is_special(name: str) -> bool:
    return not is_journal(name) and os.path.exists(name) and not os.path.isfile(name)


def read(name: str, sshdname: str, place: Any) -> NewRecords:
    """With no `place`, nothing is new. Raises Fault."""
    if is_journal(name):
        return _from_journal(name, sshdname, place)
    try:
        return _from_files(name, sshdname, place)
    except OSError as error:
        raise Fault(f"logsource {name}: {error.strerror}") from error


def _from_journal(name: str, sshdname: str, cursor: str | None) -> NewRecords:
    """The cursor is empty while the journal has held nothing of sshd's."""
    from sshdfilter.sources import journal
    from sshdfilter.system import jobs

    query = journal.Query(name, reading_of(sshdname))

    def entries(most: int, after: str | None = None) -> list[dict[str, Any]]:
        place = [f"--after-cursor={after}"] if after else []
        result = jobs.run(query.command(f"--lines={most}", *place), _JOURNAL_PATIENCE)
        if result.status:
            raise Fault(f"logsource journal: {result.complaint}")
        return list(filter(None, map(journal.parse_entry, result.out.split("\n"))))

    if not journal.running():
        raise Fault("logsource journal: systemd-journald is not running; name a log file instead")
    if cursor is None:
        return NewRecords([], "".join(entry["__CURSOR"] for entry in entries(1)))
    found = entries(MOST_ENTRIES, cursor)
    cut = len(found) >= MOST_ENTRIES
    if cut:
        found = entries(MOST_ENTRIES)
    records = list(filter(None, map(query.record_of, found)))
    return NewRecords(records, found[-1]["__CURSOR"] if found else cursor, cut)


def _mark(file: LogFile) -> list[Any]:
    return [file.identity[1], file.offset, file.tail.hex(), file.head.hex()]


def _find(path: str, mark: list[Any]) -> LogFile | None:
    """The file of a mark, at its place: under the same name, or renamed or copied beside it."""
    inode, offset, tail, _ = mark
    folder, name = os.path.split(os.path.realpath(path))
    beside = (os.path.join(folder, each) for each in os.listdir(folder) if each.startswith(name))
    for candidate in sorted(beside):
        with suppress(OSError):
            file = LogFile(candidate)
            file.seek(offset)
            copy = offset and os.path.basename(candidate) != name
            if file.tail.hex() == tail and (file.identity[1] == inode or copy):
                return file
            file.close()
    return None


def _from_files(path: str, sshdname: str, marks: list[list[Any]] | None) -> NewRecords:
    files = list(filter(None, (_find(path, mark) for mark in marks or ())))
    try:
        newest = LogFile(path, bytes.fromhex(marks[-1][3]) if marks else b"")
    except FileNotFoundError:
        if not files:
            raise
    else:
        if marks is None:
            newest.seek(newest.size)
        if any(file.identity == newest.identity for file in files):
            newest.close()
        else:
            files.append(newest)
    records, cut, place = [], False, []
    for file in files:
        with closing(file):
            if file.size - file.offset > MOST_BYTES:
                file.seek(file.size - MOST_BYTES)
                cut = True
            records += _whole_lines(file, sshdname)
            place.append(_mark(file))
    # syslog writes on to a rotated file until it is told, and then starts the new one.
    return NewRecords(records, place[-1:] if place[-1][1] else place[-2:], cut)


def _whole_lines(file: LogFile, sshdname: str) -> list[Record]:
    # A host's pids must come out the same in each call, whichever host's line is the first.
    parser = reading_of(sshdname, hosts=Hosts(own_names()[0])).parser()
    start = max(0, file.offset - _CONTEXT)
    before = os.pread(file.fd, file.offset - start, start)
    for line in LineSplitter().feed(before.partition(b"\n")[2] if start else before)[-1:]:
        parser.parse(line)
    data = file.read(MOST_BYTES) or file.read(MOST_BYTES) or b""
    whole, end, unfinished = data.rpartition(b"\n")
    file.seek(file.offset - len(unfinished))
    return list(filter(None, map(parser.parse, LineSplitter().feed(whole + end))))
