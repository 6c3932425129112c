"""The commands' work on the stored state and the firewall, while no daemon holds the chain."""

from __future__ import annotations

import os

from sshdfilter import config as rulebooks
from sshdfilter.config.model import Config
from sshdfilter.control.operations import CHANGING, Answer, Operations
from sshdfilter.daemon.keeper import Keeper
from sshdfilter.errors import Fault
from sshdfilter.sources.sshd_ports import current_ports
from sshdfilter.system.interfaces import OwnAddresses
from sshdfilter.system.log import Log
from sshdfilter.system.loop import Loop

_MOST_PARDONS = 1000


class Offline:
    def __init__(self, config: Config, lock: int) -> None:
        self._lock = lock
        self._config = config
        self._loop = Loop()
        self._null = os.open(os.devnull, os.O_WRONLY)
        self._log = Log(self._loop, self._null, syslog=True)
        self._keeper: Keeper | None = None
        self._attached = False

    def _open(self) -> Keeper:
        if self._keeper is None:
            self._keeper = Keeper(self._loop, self._log, rulebooks.load(self._config.path))
            self._keeper.open(self._lock)
            self._keeper.on_pardon = self._keep_pardon
            own = OwnAddresses(self._loop, lambda _: None)
            self._keeper.set_own(own.addresses)
            own.close()
        return self._keeper

    def _keep_pardon(self, target: str) -> None:
        """For the next start to tell the fleet."""
        store = self._open().store
        if self._config.options["fleet"]:
            store.set_meta("pardons", [*store.meta.get("pardons", ()), target][-_MOST_PARDONS:])

    def perform(self, op: str, arguments: Answer) -> Answer:
        if op == "status":
            return {"ok": False, "running": False, "faults": ["the daemon is not running"]}
        keeper = self._open()
        patience = 2 * keeper.config.options["command_timeout"] + 10
        if op == "teardown":
            self._attach(keeper, patience)
            return {"fault": keeper.withdraw(patience)}
        # A clean stop has taken the rules out, and lifting one block must not put the rest back.
        if op in CHANGING and (op == "block" or keeper.store.meta.get("enforced")):
            self._attach(keeper, patience)
        if not keeper.store.usable:
            raise Fault(keeper.store.fault)
        answers: list[Answer] = []
        Operations(self._loop, keeper).perform(op, arguments, answers.append)
        if not self._loop.run(lambda: answers, patience):
            raise Fault("the firewall did not answer; the change is stored for the next start")
        return {key: list(value) if key == "rows" else value for key, value in answers[0].items()}

    def _attach(self, keeper: Keeper, patience: float) -> None:
        if not self._attached:
            self._attached = True
            options, outcome = keeper.config.options, []
            ports = options["ports"] or keeper.store.meta.get("ports") or current_ports(options)
            keeper.make_enforcer()
            keeper.restore(ports, lambda fault: outcome.append(fault), keep=True)
            self._loop.run(lambda: outcome, patience)
            # That may have put the stored blocks back, and the exemptions may be newer.
            if not keeper.config.broken:
                keeper.lift_if_exempt(list(keeper.ledger.blocks.rows))

    def close(self) -> None:
        if self._keeper:
            if enforcer := self._keeper.enforcer:
                self._loop.run(lambda: enforcer.idle, self._config.options["command_timeout"])
                enforcer.close()
            self._keeper.store.finish(10)
        self._log.flush()
        self._loop.close()
        os.close(self._null)
        os.close(self._lock)
