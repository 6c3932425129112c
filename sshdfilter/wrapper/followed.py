"""An sshd whose log is followed: the ports it really serves, and whether it logs enough."""

from __future__ import annotations

import re
import time
from collections.abc import Callable, Iterator, Sequence

from sshdfilter.addresses import parse_network
from sshdfilter.core.config import Config
from sshdfilter.core.events import Record
from sshdfilter.system import processes
from sshdfilter.system.connections import children
from sshdfilter.system.loop import Loop, Timer
from sshdfilter.wrapper import ports
from sshdfilter.wrapper.command_line import is_dropbear
from sshdfilter.wrapper.launchers import launched_ports

_STARTED = ("Server listening", "Not backgrounding", "Running in background")
_SETTLE = 0.2  # for sshd to open its other ports
_TOO_QUIET = ("QUIET", "SILENT", "FATAL", "ERROR")
# A look at the kernel's tables is followed by a rest this many times as long.
_REST = 100
_MOST_WRITERS = 8
# A connection may end without a word, so a log that spoke this recently is taken to work.
_HEARD_LATELY = 900


def _network(pid: int | str) -> str:
    return processes.link(pid, "ns/net")


def _reaped(pid: int) -> str:
    """The page faults of a process's past children, which change whenever one ends."""
    return "".join(processes.read(pid, "stat").rpartition(")")[2].split()[8:9])


def _words(numbers: Sequence[int] | set[int]) -> str:
    return ",".join(map(str, sorted(numbers)))


class FollowedSshd:
    def __init__(
        self, loop: Loop, config: Callable[[], Config], on_ports: Callable[[list[int]], object]
    ) -> None:
        """`on_ports` is told sshd's ports after each `find_ports`, and when another shows."""
        self._loop = loop
        self._config = config
        self._on_ports = on_ports
        self._listeners: dict[int, tuple[str, set[int]]] = {}  # with their past and live children
        self._others = False  # whether there are listeners in other network namespaces
        self._listening: list[int] = []
        self._served: set[int] = set()  # seen on a connection, with a launcher that is not known
        self._contained: set[int] = set()  # in another network namespace
        self._writers: set[int | None] = set()
        self._rests_until = 0.0
        self._heard = -float("inf")
        self._silent = False
        self._recheck: Timer | None = None

    def find_ports(self) -> None:
        self._survey()
        self._on_ports(self._ports())

    def _survey(self) -> None:
        options = self._config().options
        found = ports.listeners(options)
        here = [pid for pid in found if _network(pid) in (_network("self"), "")]
        self._others = here != found
        self._listeners = {pid: (_reaped(pid), set(children(pid))) for pid in here}
        launched = () if options.logpid else launched_ports()
        self._listening = sorted({*processes.listening_ports(here), *launched})

    def _ports(self) -> list[int]:
        known = self._listening or ports.configured_ports(self._config().options) or [22]
        return sorted({*known, *self._served})

    def heard(self, record: Record) -> None:
        """Takes each record of the log. Its writer is looked at once the firewall is served."""
        if record.text.startswith(_STARTED) and self._recheck is None:
            self._recheck = self._loop.later(_SETTLE, self._restarted)
        if not self._writers:
            self._loop.at_leisure(self._look_at_writers)
        if len(self._writers) < _MOST_WRITERS:
            self._writers.add(record.pid)

    def _restarted(self) -> None:
        self._recheck = None
        self.find_ports()

    def _look_at_writers(self) -> None:
        writers, self._writers = self._writers, set()
        self._heard, self._silent = time.monotonic(), False
        if self._heard < self._rests_until:
            return
        if None in writers:
            pids = processes.all_pids()
        else:
            known = (*self._listeners, 0)
            pids = [pid for pid in writers if pid and processes.parent(pid) not in known]
        if pids:
            self._look_at(pids, anywhere=None in writers)
            self._rests_until = self._heard + _REST * (time.monotonic() - self._heard)

    def _look_at(self, pids: list[int], anywhere: bool) -> None:
        options = self._config().options
        if options.logpid and anywhere:
            return
        networks: dict[str, list[int]] = {}
        for pid in ports.servers(options, pids):
            networks.setdefault(_network(pid), []).append(pid)
        new = ports.served_ports(networks.pop(_network("self"), [])) - {*self._listening}
        self._contained.update(*map(ports.served_ports, networks.values()))
        if new - self._served:
            self._served |= new
            self.find_ports()

    def faults(self, contained: bool) -> list[str]:
        """`contained` if a log is a server's own output, as a container's is, and not syslog's."""
        if not (self._listeners and all(map(processes.exists, self._listeners))):
            before = self._ports()
            self._survey()
            if self._ports() != before:
                self._loop.soon(self.find_ports)
        covered = self._config().options.ports
        if contained:
            lost = set() if covered else self._contained - {*self._ports()}
            cure = "set ports to the port that is published for it"
            return [f"a container's sshd serves port {_words(lost)}; {cure}"] if lost else []
        if covered and self._real and self._real.isdisjoint(covered):
            # With an sshd in a container, the log and the ports may be that one's.
            return [] if self._others else [self._uncovered()]
        return [*self._too_quiet()] or [*self._silence()]

    def warnings(self, contained: bool) -> list[str]:
        covered = self._config().options.ports
        if not covered and not self._real:
            assumed = f"no sshd is listening here, so port {_words(self._ports())} is assumed"
            return [f"{assumed}; set ports if clients use another"]
        if not covered and self._others:
            return ["another sshd listens in a container; if the log is that one's, set ports"]
        partly = self._real.intersection(covered) and self._real.difference(covered)
        return [self._uncovered()] if partly and not contained else []

    @property
    def _real(self) -> set[int]:
        return {*self._listening, *self._served}

    def _uncovered(self) -> str:
        covered = self._config().options.ports
        return (
            f"sshd serves port {_words(self._real.difference(covered))}, but blocks cover only "
            f"ports={_words(covered)}; correct that line, or remove it"
        )

    def _too_quiet(self) -> Iterator[str]:
        config = self._config()
        if is_dropbear(config.options):
            return
        command_lines = [processes.read(pid, "cmdline") for pid in self._listeners]
        for line in dict.fromkeys(command_lines or [""]):
            yield from too_quiet(config, line.replace("\0", " "))

    def _silence(self) -> Iterator[str]:
        for pid, (reaped, alive) in self._listeners.items():
            now = self._listeners[pid] = _reaped(pid), set(children(pid))
            # A child has ended, and it is none of those that were there before.
            came_and_went = now[0] != reaped and alive <= now[1]
            self._silent |= came_and_went and time.monotonic() - self._heard > _HEARD_LATELY
        if self._silent and not self._writers:
            sources = ", ".join(self._config().options.logsource)
            yield (
                f"sshd has had a connection, but nothing came in logsource {sources}; set that "
                "to where sshd logs, and see that syslog runs and takes sshd's SyslogFacility"
            )


def too_quiet(config: Config, command_line: str = "") -> Iterator[str]:
    """Each setting that keeps failed logins out of sshd's log, with its cure."""
    cure = "so failed logins are not logged; set LogLevel INFO and restart sshd"
    given = re.search(r" -[46De]*o ?LogLevel[= ]+(\w+)| (-[46De]*q)", command_line, re.I)
    if given and (given[2] or given[1].upper() in _TOO_QUIET):
        yield f"sshd runs with {given[0].strip()}, {cure}"
    named = re.search(r" -[46Deq]*f ?(/\S+)", command_line)
    path = named[1] if named else ports.SSHD_CONFIG
    levels: dict[str, str] = {"": "INFO"} if given else {}
    for key, value, match in ports.settings(path):
        if key == "loglevel":
            levels.setdefault(match, value.upper())
    for match, level in levels.items():
        if level in _TOO_QUIET and not _exempt(config, match):
            yield f"{path} has LogLevel {level}{match and f' under Match {match}'}, {cure}"


def _exempt(config: Config, match: str) -> bool:
    """Whether a Match block is only for addresses that are never blocked, such as a monitor's."""
    listed = re.search(r"(?:^| )Address[ =](\S+)", match, re.I)
    safe = [each for line in config.addresses if line.exempt for each in line.networks]
    safe += filter(None, map(parse_network, ("127.0.0.0/8", "::1")))
    return listed is not None and all(
        network and any(each.overlaps(network) and each.prefix <= network.prefix for each in safe)
        for network in map(parse_network, listed[1].split(","))
    )
