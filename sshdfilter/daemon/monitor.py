"""From a live record to its consequences: a block, cut connections, a mail, the history."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from sshdfilter.alerts.mailer import Mailer
from sshdfilter.config.packs import recogniser_for
from sshdfilter.core import decisions
from sshdfilter.core.decisions import Decision
from sshdfilter.core.engine import Engine, Judgement
from sshdfilter.core.events import ACCEPTED, FAILED, INVALID, Event, Record
from sshdfilter.core.recogniser import Recogniser
from sshdfilter.core.rulebook import wants_mail
from sshdfilter.core.tables import BAN, Block
from sshdfilter.daemon.blocker import Blocker
from sshdfilter.daemon.leaks import Leaks
from sshdfilter.daemon.names import EventNames
from sshdfilter.daemon.pending_limit import PendingLimit
from sshdfilter.daemon.proxies import ProxyDetector
from sshdfilter.firewalls.cutoff import Cutoff
from sshdfilter.state.history import Entry
from sshdfilter.system.log import Logger
from sshdfilter.system.loop import Loop, Timer
from sshdfilter.text import FOREVER

if TYPE_CHECKING:
    from sshdfilter.core.service_recogniser import ServiceRecogniser
    from sshdfilter.daemon.service_clients import Clients


class Monitor:
    def __init__(
        self,
        loop: Loop,
        log: Logger,
        blocker: Blocker,
        mailer: Mailer,
        on_record: Callable[[Record], object] | None,
    ) -> None:
        self.suspended = False
        self.records = 0
        self.last_record: float | None = None
        self.events: Counter[str] = Counter()
        self.proxies = ProxyDetector(log, remote=bool(blocker.config.pack))
        self.leaks = Leaks(ssh=not blocker.config.pack)
        self._ssh: Recogniser | None = None
        self.service: ServiceRecogniser | None = None
        self.clients: Clients | None = None
        self.engine = self._engine_for(blocker)
        self._mailer = mailer
        self._on_record = on_record
        self._loop = loop
        self._log = log
        self._blocker = blocker
        self._cutoff = Cutoff(loop, log, titles=not blocker.config.pack)
        self._pending = PendingLimit(
            loop, log, blocker, self._cutoff, lambda: None if self.suspended else self._ssh
        )
        self._names = EventNames(loop, self._resolved)
        self._banned_logins: list[tuple[str, int]] = []
        self._overdue: Timer | None = None

    def _engine_for(self, blocker: Blocker) -> Engine:
        config = blocker.config
        if config.pack:
            from sshdfilter.core.service_recogniser import ServiceRecogniser
            from sshdfilter.daemon.service_clients import Clients

            self.clients = clients = Clients(config.pack, lambda: blocker.config.tcp_ports)
            before, self.service = self.service, ServiceRecogniser(config.pack, clients.client_of)
            if before:
                self.service.adopt(before)
            return Engine(config, self.service, blocker.ledger, self._counts)
        former, self._ssh = self._ssh, recogniser_for(config)
        if former:
            self._ssh.adopt(former)
        return Engine(config, self._ssh, blocker.ledger, self._counts)

    def reconfigure(self) -> None:
        self.leaks.clear()
        self.engine = self._engine_for(self._blocker)

    def close(self) -> None:
        self.suspended = True
        self._pending.close()
        self._cutoff.close()

    def take(self, record: Record) -> bool:
        """Whether the record gave an event. While suspended, any may have."""
        now = self.last_record = self._blocker.clock.now()
        self.records += 1
        engine, ssh = self.engine, self._ssh
        # Also while suspended, or a login made meanwhile would not be known as one.
        judgements = engine.take(record, now)
        if engine.config.options.debug:
            self._log.debug(decisions.describe_record(record.text, engine.recogniser.last_pattern))
        if judgements:
            self._act(judgements, now)
        if ssh:
            if ssh.opened:
                self._opened(*ssh.opened, now)
            self._pending.take(record.pid, ssh.opened)
            if self._overdue is None and ssh.pam.next_due != FOREVER:
                self._await_overdue(ssh.pam.next_due - now)
        if self._on_record:
            self._on_record(record)
        return bool(judgements) or self.suspended

    def _opened(self, address: str, port: int, now: float) -> None:
        """A connection may come while its address's block is on its way to the firewall."""
        self._cutoff.opened((address, port))
        active = not (self.suspended or self.engine.config.broken)
        if active and self._blocker.ledger.blocking(address, now):
            self.cut([address])

    def _await_overdue(self, seconds: float) -> None:
        self._overdue = self._loop.later(max(0.01, seconds), self._count_overdue)

    def _count_overdue(self) -> None:
        """The passwords that PAM has reported, and sshd by now never will."""
        assert self._ssh
        now, self._overdue = self._blocker.clock.now(), None
        events = self._ssh.overdue(now)
        if self._ssh.pam.next_due != FOREVER:
            self._await_overdue(self._ssh.pam.next_due - now)
        self._act(self.engine.judge(events, now), now)

    def _resolved(self, event: Event) -> None:
        now = self._blocker.clock.now()
        self._act(self.engine.judge([event], now), now)

    def _counts(self, event: Event) -> bool:
        """Of a connection that we have ended, only the wrong passwords are the client's doing."""
        if self.suspended:
            return False
        if not self._cutoff.has_cut(event.address, event.port):
            return True
        if event.kind == ACCEPTED:
            self._log.error(
                f"{event.address} had the right credentials for '{event.user}' on a connection "
                "that was already ended; the block stays. Change that password"
            )
            self._mailer.password_known(event, self.engine.config.service)
        return event.kind in (FAILED, INVALID) and event.password

    def _act(self, judgements: list[Judgement], now: float) -> None:
        blocker, config = self._blocker, self.engine.config
        for event, decision, count in judgements:
            if not event.address:
                self._names.resolve(event)
                continue
            self.events[event.kind] += count
            if event.kind == ACCEPTED:
                self._pending.logged_in(event.address)
            blocker.store.note(Entry.of(event, time.time(), count))
            blocker.settle()
            if decision:
                if decision.block:
                    self._carry_out(event, decision, decision.block, now)
                if self.service or decision.outcome == decisions.EXEMPT:
                    self.proxies.note(event, decision)
                if config.options.debug:
                    self._log.debug(decisions.describe(event, decision, count))
        while config.stalls:
            self._log.warning(config.stalls.pop(0))

    def _carry_out(self, event: Event, decision: Decision, block: Block, now: float) -> None:
        outcome, target = decision.outcome, decision.target
        if event.kind == ACCEPTED and block.origin == BAN and event.port:
            self._banned_logins.append((event.address, event.port))
        if outcome == decisions.BLOCKED:
            about = {"event": event.kind, "user": event.user or ""}
            tell = partial(self._tell, event, decision)
            self._blocker.place(target, block, tell, about=about)
        elif outcome == decisions.EXTENDED:
            self._blocker.enforce(target)
            if self.engine.config.options.firewall != "null":
                self.leaks.note(event, block, now)
        elif outcome == decisions.FORGIVEN:
            self._blocker.release(target, "it logged in")

    def _tell(self, event: Event, decision: Decision, fault: str | None) -> None:
        config = self._blocker.config
        dirty = config.users.dirty(event.kind, event.user)
        if wants_mail(config.mail, event.kind, event.user, dirty):
            self._mailer.alert(event, decision, failed=fault, service=config.service)

    def cut(self, targets: list[str]) -> None:
        logins, self._banned_logins = self._banned_logins, []
        blocker = self._blocker
        if blocker.config.options.firewall != "null":
            now = blocker.clock.now()
            self._cutoff.cut(
                targets,
                blocker.ports if self._ssh else blocker.config.tcp_ports,
                lambda a, port: self._ssh.stage(a, port, now) if self._ssh else "pending",
                logins,
            )
