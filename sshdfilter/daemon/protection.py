"""Everything that the daemon does besides running sshd: set up, reload and take down."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from sshdfilter.config import patterns
from sshdfilter.config.model import Config
from sshdfilter.daemon.keeper import Keeper
from sshdfilter.daemon.names import PolicyNames
from sshdfilter.daemon.watch import Watch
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
)
_SWEEP = 3600
_LOCK_PATIENCE = 10


class Protection:
    def __init__(self, loop: Loop, log: Logger, config: Config) -> None:
        self.keeper = Keeper(loop, log, config)
        self.keeper.make_enforcer()
        self.names = PolicyNames(loop, log, self.keeper)
        self.watch = Watch(loop, log, self.keeper)
        self.fleet: FleetLink | None = None
        self.notices: list[str] = []  # about the last reading of the rulebook
        self._loop = loop
        self._log = log
        self._sshd_ports: list[int] = []
        self._lock: int | None = None
        patterns.on_stall = log.warning
        self._own = OwnAddresses(loop, self._own_changed)
        self.keeper.set_own(self._own.addresses)
        self._take_lock()
        self.keeper.open(self._lock)
        self.sources = Sources(loop, log, config.options, self.watch.take)
        self.names.refresh()
        self._sweep_later()
        loop.call(self._join_fleet)

    def _join_fleet(self) -> None:
        keeper = self.keeper
        if self.fleet:
            self.fleet.close()
        self.fleet = None
        keeper.on_placed = lambda *_: None
        keeper.on_released = keeper.on_pardon = lambda _: None
        if keeper.config.broken:
            return
        if keeper.config.options["fleet"]:
            from sshdfilter.fleet.link import FleetLink

            self.fleet = FleetLink(self._loop, self._log, keeper)
            keeper.on_placed, keeper.on_pardon = self.fleet.placed, self.fleet.pardoned
            keeper.on_released = self.fleet.released
            self.fleet.suspended = self.watch.suspended
        elif keeper.store.meta.get("fleet"):
            from sshdfilter.fleet.adoption import leave

            leave(keeper)

    def suspend(self, suspended: bool) -> None:
        self.watch.suspended = suspended
        self._join_fleet()

    def _take_lock(self) -> None:
        """The last run's writer, or a command, may not have finished with the state."""
        chain = self.keeper.config.options["chain"]
        try:
            self._lock = lock_state(chain, _LOCK_PATIENCE)
        except OSError:
            return
        if self._lock is None:
            path = run_path("lock", chain)
            self._log.warning(f"another process holds {path}; going on without it")

    def _own_changed(self, addresses: list[str]) -> None:
        self.keeper.set_own(addresses)
        self.keeper.lift_exempt()

    def _sweep_later(self) -> None:
        self._loop.later(_SWEEP, self._sweep)

    def _sweep(self) -> None:
        self._sweep_later()
        self.keeper.ledger.sweep(self.keeper.clock.now())
        self.keeper.settle()

    def cover(self, sshd_ports: list[int], done: Callable[[], object] = lambda: None) -> None:
        """Sets the firewall up on the ports that sshd listens on."""
        config, keeper = self.keeper.config, self.keeper
        ports = config.options["ports"] or sshd_ports
        if sshd_ports != self._sshd_ports and config.options["firewalladd"]:
            from sshdfilter.config.lint import port_warnings

            for problem in port_warnings(config, sshd_ports):
                self._log.warning(str(problem))
        self._sshd_ports = sshd_ports

        def restored(_: str | None) -> None:
            keeper.lift_exempt()
            done()

        if ports != keeper.ports:
            keeper.restore(ports, restored)

    def reload(self, config: Config) -> None:
        old = self.keeper.config
        if config.broken:
            self.notices = [f"{config.path} has errors and was not reloaded; see sshdfilter check"]
            self._log.error(f"{config.path} has errors; the old rulebook stays")
            return
        stuck = [name for name in _NEED_RESTART if config.options[name] != old.options[name]]
        self.notices = [f"the new {name} takes effect at the next restart" for name in stuck]
        for notice in self.notices:
            self._log.warning(notice)
        options: dict[str, Any] = {**config.options, **{name: old.options[name] for name in stuck}}
        self.keeper.configure(config._replace(options=options))
        self.watch.reconfigure()
        self.names.refresh()
        self.keeper.lift_exempt()
        changed = {name for name in options if options[name] != old.options[name]}
        # Always, since the rulebook decides which of the fleet's blocks count here.
        self._loop.call(self._join_fleet)
        if changed.intersection(_FIREWALL_OPTIONS) or self.keeper.enforcer is None:
            self.keeper.replace_enforcer(self._cover_again)
        elif old.broken:
            self._cover_again()
        elif self._sshd_ports:
            self.cover(self._sshd_ports)
        self._log.info(f"reloaded {config.path}")

    def _cover_again(self) -> None:
        self.keeper.ports = []
        if self._sshd_ports:
            self.cover(self._sshd_ports)

    def close(self) -> None:
        self.watch.close()
        self.sources.close()
        self.names.close()
        self._own.close()
        if self.fleet:
            self.fleet.close()
        if self.keeper.ports and self.keeper.has_firewall:
            patience = self.keeper.config.options["command_timeout"] + 30
            if fault := self.keeper.withdraw(patience):
                self._log.error(f"could not take the rules out of the firewall: {fault}")
        self.keeper.store.finish(10)
        self._loop.run(lambda: self.watch.mailer.idle, 5)
