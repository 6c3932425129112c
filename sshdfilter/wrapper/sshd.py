"""sshd as our child: start it, learn its ports, pass on a reload, restart it and stop it."""

from __future__ import annotations

import os
import re
import signal
import time
from collections import deque
from collections.abc import Callable, Sequence

from sshdfilter.core.events import Record
from sshdfilter.core.options import Options
from sshdfilter.errors import Fault
from sshdfilter.system import processes
from sshdfilter.system.jobs import Command, Job, Result, run
from sshdfilter.system.log import INFO, Log
from sshdfilter.system.loop import Loop, Timer
from sshdfilter.text import show_duration
from sshdfilter.wrapper import listener
from sshdfilter.wrapper.command_line import is_dropbear
from sshdfilter.wrapper.stderr import LOG_VERBOSE, Stderr

STARTING, RUNNING, BACKOFF, STOPPING, STOPPED = (
    "starting",
    "running",
    "back-off",
    "stopping",
    "stopped",
)

_LISTENING = re.compile(r"Server listening on \S+ port (\d+)|Not backgrounding")
# Older sshds and Dropbear exit with a failure when they are told to stop.
_TOLD_TO_STOP = re.compile(r"Received signal \d+; terminating|.*Terminated by signal")
_PATIENCE = 5
_LONGEST_BACKOFF = 8
_SETTLED = 30  # seconds of running after which a crash counts as the first


class Sshd:
    def __init__(
        self,
        loop: Loop,
        log: Log,
        options: Options,
        argv: Sequence[str],
        sockets: range,
        on_record: Callable[[Record], object],
        on_ports: Callable[[list[int]], object],
    ) -> None:
        self._on_record = on_record
        self._on_ports = on_ports
        self.state = STOPPED
        self.pid: int | None = None
        self.ports: list[int] = []
        self.status = 0  # of an sshd that never came to listen
        self.last_words: deque[str] = deque(maxlen=20)
        self.restarts = 0
        self._loop = loop
        self._log = log
        self._chain = options.chain
        self._dropbear = is_dropbear(options)
        unnamed = self._dropbear and options.sshdname == "sshd"
        self._name = "dropbear" if unnamed else options.sshdname
        self._plain = [os.path.abspath(argv[0]), *argv[1:]]
        self._argv = self._spawned = self._plain
        self._version: tuple[int, int] | None = None  # of OpenSSH
        self._sockets = sockets
        self._priority = os.getpriority(os.PRIO_PROCESS, 0)
        self._stderr = Stderr(loop, self._heard)
        self._announced: set[int] = set()
        self._timer: Timer | None = None
        self._has_run = False
        self._replacing = False
        self._started = 0.0
        self._backoff = 0.0

    def _command(self, *flags: str) -> Command:
        return Command([self._plain[0], *flags, *self._plain[1:]], env=os.environ)

    def _choose_logging(self, dump: Result) -> None:
        """Asks for the messages that the rulebook needs, and no more. `dump` is of `sshd -T`."""
        if dump.status or not self._version:
            return
        settings = [line.partition(" ") for line in dump.out.splitlines()]
        level = next((value for key, _, value in settings if key.lower() == "loglevel"), "").upper()
        extra = []
        if level in ("QUIET", "SILENT", "FATAL", "ERROR"):
            self._log.warning(f"LogLevel {level} would hide every guess, so sshd runs at INFO")
            extra += ["-o", "LogLevel=INFO"]
        own = any(key.lower() == "logverbose" for key, _, _ in settings)
        verbose = bool(extra or level == "INFO") and not own and self._version > (9, 2)
        self._stderr.hide_verbose = verbose
        if verbose:
            extra += ["-o", f"LogVerbose={LOG_VERBOSE}"]
        self._argv = list(self._command("-e", "-D", *extra).argv)

    def start(self) -> None:
        self._argv = list(self._command(*(("-F", "-E") if self._dropbear else ("-e", "-D"))).argv)
        if not self._dropbear:
            said = run(Command([self._plain[0], "-V"]), _PATIENCE, self._loop)
            if version := re.search(r"OpenSSH_(\d+)\.(\d+)", said.out + said.err):
                self._version = int(version[1]), int(version[2])
                self._choose_logging(run(self._command("-T"), _PATIENCE, self._loop))
        if old := listener.orphan(self._loop, self._chain):
            check = None if self._dropbear else run(self._command("-t"), 30, self._loop)
            if check and check.status:
                raise Fault(f"{check.complaint}\nthe running sshd, pid {old}, is left as it is")
            self._log.info(f"taking over from the sshd of an earlier run, pid {old}")
            listener.end_orphan(self._loop, self._chain)
        self._spawn()

    def _after(self, seconds: float, callback: Callable[[], object]) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = self._loop.later(seconds, callback)

    def _spawn(self) -> None:
        self.state, self._started = STARTING, time.monotonic()
        self.last_words.clear()
        self._announced.clear()
        self._spawned = self._argv
        try:
            self.pid = listener.spawn(
                self._argv, self._chain, self._stderr.fd, self._sockets, self._priority
            )
        except OSError as error:
            self.last_words.append(f"cannot start sshd: {error.strerror}")
            self._exited(1)
            return
        self._loop.on_exit(self.pid, self._exited)
        self._after(0.5, self._look_for_ports)

    def _heard(self, record: Record, believed: bool, shown: bool) -> None:
        if believed:
            self._loop.call(self._on_record, record)
        if shown:
            self._log.write(INFO, self._name, record.pid or self.pid or 0, record.text)
        if record.pid in (self.pid, None):
            self.last_words.append(record.text)
            listening = _LISTENING.match(record.text)
            if listening and self.state in (STARTING, RUNNING):
                self._announced.update(map(int, filter(None, listening.groups())))
                # There is one such message for each address.
                self._after(0.02, self._look_for_ports)

    def _look_for_ports(self) -> None:
        if self.pid is None or self.state not in (STARTING, RUNNING):
            return
        ports = processes.listening_ports([self.pid]) or sorted(self._announced)
        unknowable = not processes.HAS_PROC and time.monotonic() - self._started > _PATIENCE
        if not ports and not unknowable:
            self._after(0.5, self._look_for_ports)
            return
        self.state, self._has_run = RUNNING, True
        self._announced.clear()
        self.ports = ports or [22]
        self._on_ports(self.ports)

    def _exited(self, status: int) -> None:
        self._stderr.drain()
        self.pid = None
        listener.forget(self._chain)
        told = status in (0, -signal.SIGTERM, -signal.SIGINT) or any(
            _TOLD_TO_STOP.match(words) for words in self.last_words
        )
        replacing, self._replacing = self._replacing, False
        if replacing and self.state != STOPPING:
            self._spawn()
        elif self.state == STOPPING or told:
            self.state = STOPPED
        elif not self._has_run:
            self.state, self.status = STOPPED, status if status > 0 else 128 - status
        else:
            settled = self.state == RUNNING and time.monotonic() - self._started > _SETTLED
            self._backoff = 0 if settled else self._backoff
            how = f"with status {status}" if status > 0 else f"by signal {-status}"
            when = f"in {show_duration(self._backoff)}" if self._backoff else "now"
            self._log.error(f"sshd ended {how}; starting it again {when}")
            self.state = BACKOFF
            self.restarts += 1
            self._after(self._backoff, self._spawn)
            self._backoff = min(_LONGEST_BACKOFF, 2 * self._backoff or 1)

    def reload(self) -> None:
        """sshd dies of a HUP when its configuration is bad, so that is tested first."""
        if not self._dropbear:  # which has no reload, and would die
            Job(self._loop, self._command("-t"), 30, self._tested)
        elif self.state == BACKOFF:
            self._after(0, self._spawn)

    def _tested(self, result: Result) -> None:
        if result.status:
            self._log.error(f"sshd keeps its old configuration: {result.complaint}")
        else:
            Job(self._loop, self._command("-T"), _PATIENCE, self._pass_reload_on)

    def _pass_reload_on(self, dump: Result) -> None:
        self._choose_logging(dump)
        if self.state == BACKOFF:
            self._after(0, self._spawn)
        elif self.pid and self.state == RUNNING:
            # A HUP keeps sshd's options and loses the sockets that it was given.
            self._replacing |= bool(self._sockets) or self._argv != self._spawned
            os.kill(self.pid, signal.SIGTERM if self._replacing else signal.SIGHUP)

    def stop(self) -> None:
        """Ends the listener alone: sessions go on."""
        self.state = STOPPING if self.pid else STOPPED
        self._after(0, lambda: None)
        for number in (signal.SIGTERM, signal.SIGKILL):
            if self.pid:
                os.kill(self.pid, number)
                self._loop.run(lambda: self.pid is None, _PATIENCE)
