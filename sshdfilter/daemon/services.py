"""The services other than SSH: a Protection and a command socket for each that is on."""

from __future__ import annotations

from functools import partial

from sshdfilter.alerts.mailer import Mailer
from sshdfilter.config.service_config import existing_logs
from sshdfilter.config.services import as_found
from sshdfilter.control.server import Server
from sshdfilter.core.config import Config
from sshdfilter.daemon.operations import perform
from sshdfilter.daemon.protection import Protection
from sshdfilter.system import listeners
from sshdfilter.system.locks import run_path
from sshdfilter.system.log import Logger
from sshdfilter.system.loop import Loop

# At boot sshd starts before most servers, and a server may be installed or moved at any time.
_LOOK_EVERY = 10
_EPHEMERAL = 32768


class _Named:
    """A log whose messages begin with the service's name."""

    def __init__(self, log: Logger, name: str) -> None:
        self._log = log
        self._name = name

    def debug(self, message: str) -> None:
        self._log.debug(f"{self._name}: {message}")

    def info(self, message: str) -> None:
        self._log.info(f"{self._name}: {message}")

    def warning(self, message: str) -> None:
        self._log.warning(f"{self._name}: {message}")

    def error(self, message: str) -> None:
        self._log.error(f"{self._name}: {message}")


def _surroundings(config: Config) -> set[object]:
    """What `as_found` depends on, and is quick to see."""
    ports = {(x.udp, x.port) for x in listeners.sockets() if not x.udp or x.port < _EPHEMERAL}
    packs = filter(None, (each.pack for each in config.services.values()))
    return {*ports, *(path for pack in packs for path in existing_logs(pack))}


class Services:
    def __init__(self, loop: Loop, log: Logger, mailer: Mailer, config: Config) -> None:
        self.running: dict[str, Protection] = {}
        self._loop = loop
        self._log = log
        self._mailer = mailer
        self._config = config
        self._servers: dict[str, Server] = {}
        self._starting: set[str] = set()  # until the firewall is set up
        self._suspended = False
        self._seen: set[object] = set()
        self._timer = loop.later(_LOOK_EVERY, self._look)

    @property
    def ready(self) -> bool:
        return not self._starting

    @property
    def faults(self) -> list[str]:
        """Of the services that were asked for and are not guarded as asked."""
        config = self._config
        unusable = [name for name, section in config.sections.items() if section is None]
        failed = config.services.keys() - self.running.keys()
        return [
            *(
                f"{name}: its lines or its pack have errors; see sshdfilter check"
                for name in unusable
            ),
            *(f"{name}: could not start guarding it; see the log" for name in sorted(failed)),
        ]

    def configure(self, config: Config, *, reloaded: bool = True) -> None:
        """`config` has the chain and the folder of state that the daemon runs with."""
        self._config, self._seen = config, _surroundings(config)
        for name, wanted in config.services.items():
            protection = self.running.get(name)
            if protection is None:
                self._loop.call(self._start, wanted)
            elif reloaded or protection.blocker.config.options != wanted.options:
                self._loop.call(protection.reload, wanted)
        # One whose lines now have errors goes on under its old ones.
        for name in self.running.keys() - config.services.keys() - config.sections.keys():
            self._loop.call(self._stop, name)

    def _start(self, config: Config) -> None:
        name, log = config.service, _Named(self._log, config.service)
        protection = Protection(self._loop, log, config, self._mailer, None, lambda: None)
        self.running[name] = protection
        if self._suspended:
            protection.suspend(True)
        self._starting.add(name)
        protection.cover(config.options.ports, partial(self._started, protection, log))
        answer = partial(perform, self._loop, protection.blocker)
        self._servers[name] = Server(self._loop, run_path("sock", config.options.chain), answer)

    def _started(self, protection: Protection, log: Logger) -> None:
        config = protection.blocker.config
        if config.service in self._starting:
            self._starting.remove(config.service)
            ports = ", ".join(str(port or "all") for port in protection.blocker.ports)
            log.info(f"guarding port {ports}, reading {', '.join(config.options.logsource)}")

    def _stop(self, name: str) -> None:
        self._starting.discard(name)
        if server := self._servers.pop(name, None):
            server.close()
        # The loop turns while one closes, so another reload may have been here first.
        if protection := self.running.pop(name, None):
            protection.close()

    def _look(self) -> None:
        self._timer = self._loop.later(_LOOK_EVERY, self._look)
        if self._seen != _surroundings(self._config):
            self.configure(as_found(self._config), reloaded=False)

    def suspend(self, suspended: bool) -> None:
        self._suspended = suspended
        for protection in self.running.values():
            protection.suspend(suspended)

    def close(self) -> None:
        self._timer.cancel()
        for name in list(self.running):
            self._loop.call(self._stop, name)
