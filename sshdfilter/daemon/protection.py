"""The protection of one service, SSH or another: set up, reload and take down."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import TYPE_CHECKING

from sshdfilter.alerts.mailer import Mailer
from sshdfilter.core.config import Config
from sshdfilter.core.events import Record
from sshdfilter.core.options import Options
from sshdfilter.daemon.blocker import Blocker, Hooks
from sshdfilter.daemon.monitor import Monitor
from sshdfilter.daemon.names import PolicyNames
from sshdfilter.sources.group import Sources
from sshdfilter.system.interfaces import OwnAddresses
from sshdfilter.system.locks import lock_state, run_path
from sshdfilter.system.log import Logger
from sshdfilter.system.loop import Loop

if TYPE_CHECKING:
    from sshdfilter.fleet.link import FleetLink

_NEED_RESTART = ("chain", "statedir", "logsource", "logpid", "sshdpath", "sshdname")
_FIREWALL_OPTIONS = (
    "firewall",
    "firewalladd",
    "firewalldel",
    "fwcmdpath",
    "ipfwmin",
    "ipfwmax",
    "hostsfile",
    "command_timeout",
    "block_action",
    "max_pending",
)
_SWEEP = 3600
_LOCK_PATIENCE = 10


class Protection:
    def __init__(
        self,
        loop: Loop,
        log: Logger,
        config: Config,
        mailer: Mailer,
        on_record: Callable[[Record], object] | None,
        on_end: Callable[[], None],
    ) -> None:
        hooks = Hooks(
            enforced=lambda targets: self.monitor.cut(targets),
            placed=lambda target, block: self.fleet.placed(target, block) if self.fleet else None,
            released=lambda target: self.fleet.released(target) if self.fleet else None,
            pardoned=lambda target: self.fleet.pardoned(target) if self.fleet else None,
        )
        self.blocker = Blocker(loop, log, config, hooks)
        self.blocker.make_enforcer()
        self.names = PolicyNames(loop, log, self.blocker)
        self.monitor = Monitor(loop, log, self.blocker, mailer, on_record)
        self.fleet: FleetLink | None = None
        self.notices: list[str] = []  # about the last reading of the rulebook
        self.refused = False  # the last reload
        self._loop = loop
        self._log = log
        self._listening: list[int] = []
        self._lock: int | None = None
        self._own = OwnAddresses(loop, self._own_changed)
        self.blocker.set_own(self._own.addresses)
        self._take_lock()
        self.blocker.open(self._lock)
        self._on_end = on_end
        self.sources = self._open_sources()
        self.names.refresh()
        self._sweeper = loop.later(_SWEEP, self._sweep)
        loop.call(self._join_fleet)

    def _open_sources(self) -> Sources:
        config = self.blocker.config
        return Sources(
            self._loop, self._log, config.options, self.monitor.take, self._on_end, config.pack
        )

    def _join_fleet(self) -> None:
        blocker = self.blocker
        if self.fleet:
            self.fleet.close()
        self.fleet = None
        if blocker.config.broken:
            return
        if blocker.config.options.fleet:
            from sshdfilter.fleet.link import FleetLink

            self.fleet = FleetLink(self._loop, self._log, blocker, self.monitor.suspended)
        elif blocker.store.meta.get("fleet"):
            from sshdfilter.fleet.adoption import leave

            leave(blocker)

    def suspend(self, suspended: bool) -> None:
        self.monitor.suspended = suspended
        self._join_fleet()

    def _take_lock(self) -> None:
        """The last run's writer, or a command, may not have finished with the state."""
        chain = self.blocker.config.options.chain
        try:
            self._lock = lock_state(chain, _LOCK_PATIENCE)
        except OSError:
            return
        if self._lock is None:
            path = run_path("lock", chain)
            self._log.warning(f"another process holds {path}; going on without it")

    def _own_changed(self, addresses: list[str]) -> None:
        self.blocker.set_own(addresses)
        self.blocker.review_all()

    def _sweep(self) -> None:
        self._sweeper = self._loop.later(_SWEEP, self._sweep)
        self.blocker.ledger.sweep(self.blocker.clock.now())
        self.blocker.settle()

    def cover(self, listening: list[int], done: Callable[[], object] = lambda: None) -> None:
        """Sets the firewall up on the ports that the server listens on."""
        config, blocker = self.blocker.config, self.blocker
        ports = config.options.ports or listening
        if listening != self._listening and config.options.firewalladd:
            from sshdfilter.config.lint import port_warnings

            for problem in port_warnings(config, listening):
                self._log.warning(str(problem))
        self._listening = listening

        def restored(_: str | None) -> None:
            blocker.review_all()
            done()

        if ports != blocker.ports:
            blocker.restore(ports, restored)

    def reload(self, config: Config) -> None:
        old = self.blocker.config
        self.refused = config.broken
        if self.refused:
            return
        changed = {
            name for name, a, b in zip(Options._fields, config.options, old.options) if a != b
        }
        stuck = [name for name in _NEED_RESTART if name in changed and not config.pack]
        self.notices = [f"the new {name} takes effect at the next restart" for name in stuck]
        if not (config.pack or config.path == old.path or os.path.lexists(old.path)):
            self.notices.append(f"{old.path} is gone, with its exemptions; {config.path} applies")
        for notice in self.notices:
            self._log.warning(notice)
        options = config.options._replace(**{name: getattr(old.options, name) for name in stuck})
        self.blocker.configure(config._replace(options=options))
        self.monitor.reconfigure()
        if config.pack and (changed & {"logsource", "logpid"} or config.pack != old.pack):
            self.sources.close()
            self.sources = self._open_sources()
        self.names.refresh()
        self.blocker.review_all()
        # Always, since the rulebook decides which of the fleet's blocks count here.
        self._loop.call(self._join_fleet)
        protocols = (config.tcp_ports, config.udp_ports) != (old.tcp_ports, old.udp_ports)
        if changed.intersection(_FIREWALL_OPTIONS) or protocols or self.blocker.enforcer is None:
            self.blocker.replace_enforcer(self._cover_again)
        elif old.broken:
            self._cover_again()
        elif self._listening:
            self.cover(self._listening)

    def _cover_again(self) -> None:
        self.blocker.ports = []
        if self._listening:
            self.cover(self._listening)

    def close(self) -> None:
        self._sweeper.cancel()
        self.monitor.close()
        self.sources.close()
        self.names.close()
        self._own.close()
        if self.fleet:
            self.fleet.close()
        if self.blocker.ports and self.blocker.has_firewall:
            patience = self.blocker.config.options.command_timeout + 30
            if fault := self.blocker.withdraw(patience):
                self._log.error(f"could not take the rules out of the firewall: {fault}")
        self.blocker.store.finish(10)
        if self._lock is not None:
            os.close(self._lock)
