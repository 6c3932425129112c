"""All that the daemon does besides running sshd: SSH's protection, the other services', alerts."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from sshdfilter.alerts.mailer import Mailer
from sshdfilter.core.config import Config
from sshdfilter.core.events import Record
from sshdfilter.daemon.protection import Protection
from sshdfilter.system.log import Logger
from sshdfilter.system.loop import Loop

if TYPE_CHECKING:
    from sshdfilter.daemon.services import Services


class Guards:
    def __init__(
        self,
        loop: Loop,
        log: Logger,
        config: Config,
        on_record: Callable[[Record], object] | None,
        on_end: Callable[[], None],
    ) -> None:
        self._loop = loop
        self._log = log
        # One for all services, so that they share its rate limit.
        self.mailer = Mailer(loop, log, config.options, config.path)
        self.ssh = Protection(loop, log, config, self.mailer, on_record, on_end)
        self.services: Services | None = None

    @property
    def others(self) -> list[Protection]:
        return list(self.services.running.values()) if self.services else []

    def guard_services(self) -> None:
        """A rulebook that names none pays for none of their code."""
        config = self.ssh.blocker.config
        if self.services or config.asks_for_services:
            from sshdfilter.config.services import as_found
            from sshdfilter.daemon.services import Services

            self.services = self.services or Services(self._loop, self._log, self.mailer, config)
            self.services.configure(as_found(config))

    def reload(self, config: Config) -> None:
        self.ssh.reload(config)
        if self.ssh.refused:
            self._log.error(f"{config.path} has errors; the old rulebook stays")
            return
        self.mailer.configure(self.ssh.blocker.config.options)
        self._loop.call(self.guard_services)
        self._log.info(f"reloaded {config.path}")

    def suspend(self, suspended: bool) -> None:
        self.ssh.suspend(suspended)
        if self.services:
            self.services.suspend(suspended)

    def close(self) -> None:
        self.mailer.close()
        self._loop.call(self.ssh.close)
        if self.services:
            self.services.close()
        self._loop.run(lambda: self.mailer.idle, 5)
