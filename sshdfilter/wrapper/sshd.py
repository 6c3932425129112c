"""sshd as our child: start it, learn its ports, pass on a reload, restart it and stop it."""

from __future__ import annotations

import os
import re
import signal
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Optional

from sshdfilter.core.events import Record
from sshdfilter.core.options import Options
from sshdfilter.errors import Fault
from sshdfilter.system import processes
from sshdfilter.system.jobs import Job, Result, run
from sshdfilter.system.log import Log
from sshdfilter.system.loop import Loop, Timer
from sshdfilter.text import show_duration
from sshdfilter.wrapper import earlier_run, handover, key_commands, listener, settings
from sshdfilter.wrapper.command_line import is_dropbear
from sshdfilter.wrapper.messages import Messages
from sshdfilter.wrapper.penalties import LIFTED, Exempt, Penalties, advice
from sshdfilter.wrapper.settings import Settings
from sshdfilter.wrapper.stderr import Stderr

STARTING, RUNNING, BACKOFF = "starting", "running", "back-off"
STOPPING, STOPPED = "stopping", "stopped"

_LISTENING = re.compile(r"Server listening on \S+ port (\d+)|Not backgrounding")
# Older sshds and Dropbear exit with a failure when they are told to stop.
_TOLD_TO_STOP = re.compile(r"Received signal \d+; terminating|.*Terminated by signal")
_PATIENCE = 5
_LONGEST_BACKOFF = 8
_SETTLED = 30  # seconds of running after which a crash counts as the first

_Done = Callable[[Optional[str]], object]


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
        exempt: Exempt,
    ) -> None:
        self._on_record = on_record
        self._on_ports = on_ports
        self.state = STOPPED
        self.pid: int | None = None
        self.ports: list[int] = []
        self.status = 0  # of an sshd that never came to listen
        self.last_words: deque[str] = deque(maxlen=20)
        self.restarts = 0
        self.settings = Settings()
        self._loop = loop
        self._log = log
        self._chain = options.chain
        self._dropbear = is_dropbear(options)
        unnamed = self._dropbear and options.sshdname == "sshd"
        name = "dropbear" if unnamed else options.sshdname
        self._plain = [os.path.abspath(argv[0]), *argv[1:]]
        self._spawned: Sequence[str] = ()
        self._penalties = Penalties(exempt)
        self._waiting: list[_Done] = []  # for a new listener
        self._renewal_ends: Timer | None = None
        self._sockets = sockets
        self._priority = os.getpriority(os.PRIO_PROCESS, 0)
        self._messages = Messages(
            loop, log, name, on_record, self._from_listener, lambda: self._stderr.drain()
        )
        earlier = handover.take(self._chain)
        self._stderr: Stderr = Stderr(loop, self._chain, earlier, self._messages.take)
        self._announced: set[int] = set()
        self._timer: Timer | None = None
        self._has_run = False
        self._replacing = False
        self._reload_due = False  # asked for while the listener was starting
        self._started = 0.0
        self._backoff = 0.0

    def _configure(self, found: Settings) -> None:
        self.settings = found
        self._messages.configure(found)
        if found.level < settings.INFO_LEVEL:
            level = found.values["loglevel"].upper()
            self._log.warning(f"LogLevel {level} would hide every guess, so sshd runs at INFO")
        for warning in found.warnings():
            self._log.warning(warning)

    def _argv(self) -> Sequence[str]:
        """Ours go first, since sshd takes the first value of a setting."""
        if self._dropbear:
            return settings.command(self._plain, "-F", "-E").argv
        found = self.settings
        ours = [
            *(["LogLevel=INFO"] if found.level < settings.INFO_LEVEL else []),
            *self._messages.verbose.options,
            *key_commands.options(found.values),
            *self._penalties.options(found),
        ]
        words = [word for option in ours for word in ("-o", option)]
        return settings.command(self._plain, "-e", "-D", *words).argv

    def start(self) -> None:
        if not self._dropbear:
            self._configure(settings.read(self._plain, self._loop))
        if old := listener.orphan(self._loop, self._chain):
            test = settings.command(self._plain, "-t")
            check = None if self._dropbear else run(test, 30, self._loop)
            if check and check.status:
                raise Fault(f"{check.complaint}\nthe running sshd, pid {old}, is left as it is")
            self._log.info(f"taking over from the sshd of an earlier run, pid {old}")
            listener.end_orphan(self._loop, self._chain)
            self._messages.listener = old
            self._stderr.drain()
        self._stderr.watch()
        self._spawn()

    def _after(self, seconds: float, callback: Callable[[], object]) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = self._loop.later(seconds, callback)

    def _spawn(self) -> None:
        self.state, self._started = STARTING, time.monotonic()
        self.last_words.clear()
        self._announced.clear()
        self._spawned = self._argv()
        try:
            self.pid = self._messages.listener = listener.spawn(
                self._spawned, self._chain, self._stderr.fd, self._sockets, self._priority
            )
        except OSError as error:
            self.last_words.append(f"cannot start sshd: {error.strerror}")
            self._exited(1)
            return
        self._loop.on_exit(self.pid, self._exited)
        self._after(0.5, self._look_for_ports)

    def _from_listener(self, text: str) -> None:
        self.last_words.append(text)
        listening = _LISTENING.match(text)
        if listening and self.state in (STARTING, RUNNING):
            self._announced.update(map(int, filter(None, listening.groups())))
            # There is one such message for each address.
            self._after(0.02, self._look_for_ports)
        elif (
            self.settings.penalties
            and self._penalties.heard(text)
            and not self._waiting
            and self._argv() != self._spawned
        ):
            self._renew(lambda fault: None)

    def _look_for_ports(self) -> None:
        if self.pid is None or self.state not in (STARTING, RUNNING):
            return
        ports = processes.listening_ports([self.pid]) or sorted(self._announced)
        unknowable = not processes.HAS_PROC and time.monotonic() - self._started > _PATIENCE
        if not ports and not unknowable:
            self._after(0.5, self._look_for_ports)
            return
        self._announced.clear()
        self.ports = ports or [22]
        if not self._has_run:
            self._loop.call(self._meet_earlier_connections, self.pid)
        self.state, self._has_run = RUNNING, True
        self._on_ports(self.ports)
        if self._reload_due:
            self._reload_due = False
            self.reload()
        else:
            self._tell_waiting(None)

    def _meet_earlier_connections(self, pid: int) -> None:
        records, ended = earlier_run.adopt_or_end(self._stderr.fd, pid, self.ports)
        for record in records:
            self._on_record(record)
        if ended:
            self._log.info(f"ended {ended} connection(s) of an earlier run, not yet logged in")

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
            Job(self._loop, settings.command(self._plain, "-t"), 30, self._tested)
        elif self.state == BACKOFF:
            self._after(0, self._spawn)

    def _tested(self, result: Result) -> None:
        if result.status:
            fault = f"sshd keeps its old configuration: {result.complaint}"
            self._log.error(fault)
            self._tell_waiting(fault)
        else:
            Job(self._loop, settings.command(self._plain, "-T"), _PATIENCE, self._pass_reload_on)

    def _pass_reload_on(self, dump: Result) -> None:
        if not (dump.status and self.settings.values):
            self._configure(settings.from_dump(self._plain, self.settings.version, dump))
        if self.state == BACKOFF:
            self._after(0, self._spawn)
        elif self.state == STARTING:
            self._reload_due = True
        elif self.pid and self.state == RUNNING:
            # A HUP keeps sshd's options and loses the sockets that it was given.
            self._replacing |= bool(self._sockets) or self._argv() != self._spawned
            self._penalties.forget()
            os.kill(self.pid, signal.SIGTERM if self._replacing else signal.SIGHUP)

    def reload_and_tell(self, done: _Done) -> None:
        """`done` is called once the listener is back, or with the reason why it is not."""
        self.reload()
        if self._dropbear:
            done(None)
            return
        if not self._waiting:
            late = f"sshd was not listening again within {_PATIENCE} s; see its log"
            self._renewal_ends = self._loop.later(_PATIENCE, lambda: self._tell_waiting(late))
        self._waiting.append(done)

    def _renew(self, done: _Done) -> None:
        """Has the listener start afresh, unless that would put an edit in force unasked."""
        if self.settings.edited():
            fault = "sshd_config has been edited, so sshd's penalties stay until a reload"
            self._log.warning(fault)
            done(fault)
        else:
            self.reload_and_tell(done)

    def _tell_waiting(self, fault: str | None) -> None:
        waiting, self._waiting = self._waiting, []
        if self._renewal_ends:
            self._renewal_ends.cancel()
        for callback in waiting:
            self._loop.call(callback, fault)

    def pardon(self, targets: Sequence[str], done: _Done) -> None:
        """After `allow` or `unblock`: has sshd let them in too. `done` gets what to say of that."""
        found, penalties = self.settings, self._penalties
        refused = found.penalties and penalties.may_refuse(targets, found)
        exempt = found.penalties and penalties.add(targets)
        if refused or (exempt and self._argv() != self._spawned):
            lifted = LIFTED if refused else None
            self._renew(lambda fault: done(advice(found) if fault else lifted))
        else:
            done(None)

    def stop(self) -> None:
        """Ends the listener alone: sessions go on."""
        self.state = STOPPING if self.pid else STOPPED
        self._after(0, lambda: None)
        for number in (signal.SIGTERM, signal.SIGKILL):
            if self.pid:
                os.kill(self.pid, number)
                self._loop.run(lambda: self.pid is None, _PATIENCE)
        self._loop.call(handover.leave, self._stderr.fd, self._chain)
