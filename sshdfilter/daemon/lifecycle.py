"""The daemon's life. sshd starts first and stops last, and no fault of ours ends it."""

from __future__ import annotations

import gc
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress

from sshdfilter import __version__
from sshdfilter.control.server import Answer, Reply, Server
from sshdfilter.core.config import Config
from sshdfilter.core.events import Record
from sshdfilter.daemon.guards import Guards
from sshdfilter.daemon.health import Health
from sshdfilter.daemon.instance import Instance
from sshdfilter.daemon.operations import canonical, perform
from sshdfilter.errors import Fault
from sshdfilter.system.locks import run_path
from sshdfilter.system.log import Log
from sshdfilter.system.loop import Loop
from sshdfilter.text import escape
from sshdfilter.wrapper.command_line import Invocation
from sshdfilter.wrapper.penalties import Exempt
from sshdfilter.wrapper.sshd import STOPPED, Sshd

# Above sshd's, so that a crowd of guessers hashing passwords cannot keep us from the processor.
_PRIORITY = -10
_FIREWALL_PATIENCE = 5


def _open_log(path: str) -> int:
    try:
        return os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NONBLOCK, 0o600)
    except OSError as error:
        raise Fault(f"cannot open the log file {path}: {error.strerror}") from error


class Daemon:
    def __init__(
        self,
        instance: Instance,
        config: Config,
        read_config: Callable[[], Config],
        invocation: Invocation,
        sshd_path: str | None,
        sockets: range,
    ) -> None:
        self._instance = instance
        self._config = config
        self._read_config = read_config
        self._logfile = invocation.logfile
        self._log_fd = _open_log(self._logfile) if self._logfile else 2
        self._loop: Loop = Loop(lambda error: self._health.note_bug(error))
        self._log = Log(self._loop, self._log_fd, syslog=not (invocation.stderr or self._logfile))
        self._sshd: Sshd | None = None
        if sshd_path:
            argv = [sshd_path, *invocation.passed]
            self._sshd = Sshd(
                self._loop,
                self._log,
                config.options,
                argv,
                sockets,
                self._from_sshd,
                self._listening,
                Exempt(self._exempt_networks, self._is_exempt),
            )
        self._followed = None
        if config.options.logsource and not sshd_path:
            from sshdfilter.wrapper.followed import FollowedSshd

            self._followed = FollowedSshd(self._loop, self._rulebook, self._listening)
        self._health: Health = Health(
            self._loop, self._log, self._sshd, self._followed, lambda: self._guards
        )
        self._guards: Guards | None = None
        self._server: Server | None = None
        self._starting = True  # the loop may turn already, while a command runs
        self._early: list[Record] = []  # after a restart, old connections have some waiting
        self._ready = False
        self._stopping = False

    def run(self) -> int:
        self._take_signals()
        try:
            if self._sshd:
                self._sshd.start()
            with suppress(OSError):
                os.setpriority(os.PRIO_PROCESS, 0, min(_PRIORITY, os.nice(0)))
            self._log_problems(self._config)
            # No collection should walk the stored blocks, either as they load or afterwards.
            gc.disable()
            self._loop.call(self._protect)
            self._loop.call(self._take_commands)
            gc.freeze()
            gc.enable()
            self._starting = False
            early, self._early = self._early, []
            for record in early:
                self._loop.call(self._from_sshd, record)
            if self._sshd is None:
                self._follow_alone()
            elif self._sshd.ports:
                self._loop.call(self._listening, self._sshd.ports)
            self._loop.run(lambda: self._stopping or (self._sshd and self._sshd.state == STOPPED))
        finally:
            self._shut_down()
        return self._verdict()

    def _take_signals(self) -> None:
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGQUIT):
            self._loop.on_signal(number, self._stop)
        for number in (signal.SIGUSR1, signal.SIGUSR2):  # would end sshd, or us
            self._loop.on_signal(number, lambda: None)
        self._loop.on_signal(signal.SIGHUP, self._reload)
        self._loop.on_signal(signal.SIGTSTP, lambda: self._suspend(True))
        self._loop.on_signal(signal.SIGCONT, lambda: self._suspend(False))

    def _log_problems(self, config: Config) -> None:
        for problem in config.problems:
            (self._log.error if problem.error else self._log.warning)(str(problem))

    def _rulebook(self) -> Config:
        return self._guards.ssh.blocker.config if self._guards else self._config

    def _protect(self) -> None:
        on_record = self._followed.heard if self._followed else None
        self._guards = Guards(self._loop, self._log, self._config, on_record, self._stop)

    def _from_sshd(self, record: Record) -> None:
        if self._guards:
            self._guards.ssh.sources.from_sshd(record)
        elif self._starting:
            self._early.append(record)

    def _exempt_networks(self) -> Iterator[str]:
        lines = self._rulebook().addresses
        return (str(each) for line in lines if line.exempt for each in line.networks)

    def _is_exempt(self, address: str) -> bool:
        blocker = self._guards.ssh.blocker if self._guards else None
        return bool(blocker and blocker.ledger.spares(address, blocker.clock.now()))

    def _perform(self, op: str, arguments: Answer, reply: Reply) -> None:
        if op == "status":
            reply(self._health.status())
        elif self._guards is None:
            raise Fault("the filter could not start, and sshd runs unguarded; see the log")
        elif op == "reload":
            self._reload(reply)
        elif op == "pardon" and self._sshd:
            targets = list(map(canonical, arguments["targets"]))
            self._sshd.pardon(targets, lambda said: reply({"wrapped": True, "sshd": said}))
        else:
            perform(self._loop, self._guards.ssh.blocker, op, arguments, reply)

    def _take_commands(self) -> None:
        path = run_path("sock", self._config.options.chain)
        try:
            self._server = Server(self._loop, path, self._perform)
        except OSError as error:
            self._log.error(f"commands cannot reach the daemon at {path}: {error.strerror}")

    def _follow_alone(self) -> None:
        """With no sshd to keep running, a filter that cannot block has no reason to."""
        if self._guards is None:
            raise Fault("cannot start; see the log")
        if fault := self._guards.ssh.blocker.no_firewall:
            raise Fault(fault)
        self._find_ports()

    def _find_ports(self) -> None:
        if self._followed:
            self._followed.find_ports()
        else:
            self._listening([])

    def _listening(self, ports: list[int]) -> None:
        if self._starting:
            return
        if not self._ready:
            self._loop.later(_FIREWALL_PATIENCE if self._guards else 0, self._announce)
        if self._guards and not self._stopping:
            if ports:
                self._guards.ssh.cover(ports, self._covered)
            else:
                self._covered()

    def _covered(self) -> None:
        """SSH comes first, and the other services once it is guarded."""
        guards = self._guards
        if self._ready or self._stopping or guards is None:
            return
        if guards.services is None:
            self._loop.call(guards.guard_services)
        if guards.services and not guards.services.ready:
            self._loop.later(0.01, self._covered)
        else:
            self._announce()

    def _announce(self) -> None:
        if self._ready or self._stopping:
            return
        self._ready = True
        if self._guards and self._guards.services is None:  # SSH's firewall is slow
            self._loop.call(self._guards.guard_services)
        status = self._health.status()
        faults = [*status["faults"], *filter(None, [self._instance.fault])]
        for fault in faults:
            self._log.error(fault)
        ports = ", ".join(map(str, status.get("ports", ())))
        guarded = [f"port {ports}"] * bool(ports) + [x["name"] for x in status.get("services", ())]
        self._log.info(
            f"ready: sshdfilter {__version__} guards {', '.join(guarded) or 'nothing'} "
            f"with {status.get('firewall')}, {status.get('blocks', 0)} blocks in force"
            if self._guards
            else "ready: sshd runs unguarded"
        )
        self._log.flush()
        self._tell_starter([f"sshdfilter: {fault}" for fault in faults])
        self._instance.ready()
        self._health.write_metrics()

    def _tell_starter(self, lines: list[str]) -> None:
        """Whoever started us should not have to look in the log."""
        if not self._log.on_stderr and sys.stderr:
            with suppress(OSError):
                sys.stderr.write("".join(f"{escape(line)}\n" for line in lines))
                sys.stderr.flush()

    def _reload(self, reply: Reply = lambda _: None) -> None:
        if self._stopping:
            return
        if self._starting:
            self._loop.later(0.1, lambda: self._reload(reply))
            return
        if self._logfile:  # it may have been rotated
            with suppress(Fault):
                os.dup2(fresh := _open_log(self._logfile), self._log_fd, inheritable=False)
                os.close(fresh)
        config = self._read_config()
        self._log_problems(config)
        if self._guards:
            self._guards.reload(config)
            self._health.write_metrics()
        answer = {
            "ok": not any(problem.error for problem in config.problems),
            "reloaded": not config.broken,
            "problems": list(map(str, config.problems)),
        }
        notices = self._guards.ssh.notices if self._guards and not config.broken else []

        def tell(of_sshd: str | None) -> None:
            reply({**answer, "notices": [*notices, *filter(None, [of_sshd])]})

        if self._sshd:  # which refuses connections for a moment
            self._sshd.reload_and_tell(tell)
        else:
            self._find_ports()
            tell(None)

    def _suspend(self, suspended: bool) -> None:
        guards = self._guards
        if guards and guards.ssh.monitor.suspended != suspended and not self._stopping:
            guards.suspend(suspended)
            self._log.info("suspended: deciding nothing until SIGCONT" if suspended else "resumed")

    def _stop(self) -> None:
        self._stopping = True

    def _shut_down(self) -> None:
        self._stopping = True
        if self._server:
            self._server.close()
        if self._guards:
            self._loop.call(self._guards.close)
        if self._sshd:
            self._sshd.stop()
        self._health.close()
        if self._ready:
            self._log.info("stopped")
        self._log.flush()
        self._loop.run(lambda: self._log.idle, 1)

    def _verdict(self) -> int:
        if self._sshd is None or not self._sshd.status:
            return 0
        self._tell_starter(list(self._sshd.last_words))
        if any("Address already in use" in words for words in self._sshd.last_words):
            fault = Fault("sshd's port is taken; stop the sshd that has it, or choose one with -p")
            fault.status = self._sshd.status
            raise fault
        return self._sshd.status
