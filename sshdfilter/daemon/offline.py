"""The commands' work on the stored state and the firewall, while no daemon holds the chain."""

from __future__ import annotations

import os

from sshdfilter import config as rulebooks
from sshdfilter.control.server import Answer
from sshdfilter.core.config import Config
from sshdfilter.daemon.blocker import Blocker, Hooks
from sshdfilter.daemon.operations import CHANGING, perform
from sshdfilter.errors import Fault
from sshdfilter.system.interfaces import OwnAddresses
from sshdfilter.system.log import Log
from sshdfilter.system.loop import Loop
from sshdfilter.wrapper.ports import current_ports

_MOST_PARDONS = 1000


class Offline:
    def __init__(self, config: Config, lock: int) -> None:
        self._lock = lock
        self._config = config
        self._loop = Loop()
        self._null = os.open(os.devnull, os.O_WRONLY)
        self._log = Log(self._loop, self._null, syslog=True)
        self._blocker: Blocker | None = None
        self._attached = False

    def _open(self) -> Blocker:
        if self._blocker is None:
            self._blocker = Blocker(
                self._loop,
                self._log,
                rulebooks.for_service(rulebooks.load(self._config.path), self._config.service),
                Hooks(pardoned=self._keep_pardon),
            )
            self._blocker.open(self._lock)
            own = OwnAddresses(self._loop, lambda _: None)
            self._blocker.set_own(own.addresses)
            own.close()
        return self._blocker

    def _keep_pardon(self, target: str) -> None:
        """For the next start to tell the fleet."""
        store = self._open().store
        if self._config.options.fleet:
            store.set_meta("pardons", [*store.meta.get("pardons", ()), target][-_MOST_PARDONS:])

    def perform(self, op: str, arguments: Answer) -> Answer:
        if op == "status":
            return {"ok": False, "running": False, "faults": ["the daemon is not running"]}
        if op == "reload":
            raise Fault(
                f"the daemon of chain {self._config.options.chain} is not running; start it, "
                "or restart it if chain= has changed"
            )
        if op == "pardon":
            return {"wrapped": False, "sshd": None}
        blocker = self._open()
        patience = 2 * blocker.config.options.command_timeout + 10
        if op == "teardown":
            self._attach(blocker, patience)
            return {"fault": blocker.withdraw(patience), "tried": not blocker.no_firewall}
        # A clean stop has taken the rules out, and lifting one block must not put the rest back.
        if op in CHANGING and (op == "block" or blocker.store.meta.get("enforced")):
            self._attach(blocker, patience)
        if not blocker.store.usable:
            raise Fault(blocker.store.fault)
        answers: list[Answer] = []
        perform(self._loop, blocker, op, arguments, answers.append)
        if not self._loop.run(lambda: answers, patience):
            raise Fault("the firewall did not answer; the change is stored for the next start")
        return {key: list(value) if key == "rows" else value for key, value in answers[0].items()}

    def _attach(self, blocker: Blocker, patience: float) -> None:
        if not self._attached:
            self._attached = True
            options, outcome = blocker.config.options, list[object]()
            ports = options.ports or blocker.store.meta.get("ports") or current_ports(options)
            blocker.make_enforcer()
            blocker.restore(ports, outcome.append, keep=True)
            self._loop.run(lambda: outcome, patience)
            # That may have put the stored blocks back, and the exemptions may be newer.
            if not blocker.config.broken:
                blocker.review(list(blocker.ledger.blocks.rows))

    def close(self) -> None:
        if self._blocker:
            if enforcer := self._blocker.enforcer:
                self._loop.run(lambda: enforcer.idle, self._config.options.command_timeout)
                enforcer.close()
            self._blocker.store.finish(10)
        self._log.flush()
        self._loop.close()
        os.close(self._null)
        os.close(self._lock)
