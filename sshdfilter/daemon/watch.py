"""From a live record to its consequences: a block, cut connections, a mail, the history."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable
from functools import partial

from sshdfilter.core import decisions
from sshdfilter.core.decisions import Decision
from sshdfilter.core.events import ACCEPTED, NOAUTH, Event, Record
from sshdfilter.core.exemptions import OWN
from sshdfilter.core.rulebook import wants_mail
from sshdfilter.core.tables import BAN
from sshdfilter.daemon.keeper import Keeper
from sshdfilter.daemon.names import EventNames
from sshdfilter.firewalls.cutoff import Cutoff
from sshdfilter.mail.mailer import Mailer
from sshdfilter.packs import recogniser_for
from sshdfilter.state.history import Entry
from sshdfilter.system.log import Logger
from sshdfilter.system.loop import Loop, Timer


class Watch:
    def __init__(self, loop: Loop, log: Logger, keeper: Keeper) -> None:
        self.suspended = False
        self.records = 0
        self.last_record: float | None = None
        self.events: Counter[str] = Counter()
        self.recogniser = recogniser_for(keeper.config)
        self.mailer = Mailer(loop, log, keeper.config.options, config_path=keeper.config.path)
        # Called when the log claims that sshd has started, perhaps on other ports.
        self.on_listening: Callable[[], object] | None = None
        self._loop = loop
        self._log = log
        self._keeper = keeper
        self._cutoff = Cutoff(loop, log)
        self._names = EventNames(loop, lambda event: self._act(event, keeper.clock.now()))
        self._banned_logins: list[tuple[str, int]] = []
        self._warned_of_own = False
        self._recheck: Timer | None = None
        keeper.on_enforced = self._cut

    def reconfigure(self) -> None:
        recogniser = recogniser_for(self._keeper.config)
        recogniser.adopt(self.recogniser)
        self.recogniser = recogniser
        self.mailer.configure(self._keeper.config.options)

    def close(self) -> None:
        self.suspended = True
        self._cutoff.close()
        self.mailer.close()

    def take(self, record: Record) -> None:
        now = self.last_record = self._keeper.clock.now()
        self.records += 1
        # Also while suspended, or a login made meanwhile would not be known as one.
        events = self.recogniser.feed(record.text, record.pid, now, record.repeat)
        options = self._keeper.config.options
        if options["debug"]:
            pattern = self.recogniser.last_pattern
            self._log.debug(
                f"read {record.text!r}: {f'pattern {pattern}' if pattern else 'no pattern'}"
            )
        if self.on_listening and record.text.startswith(("Server listening", "Not background")):
            if self._recheck:
                self._recheck.cancel()
            self._recheck = self._loop.later(0.2, self.on_listening)
        for event in events:
            if event.address:
                self._act(event, now)
            elif options["resolve_hostnames"]:
                self._names.resolve(event)

    def _act(self, event: Event, now: float) -> None:
        keeper = self._keeper
        if self.suspended:
            return
        self.events[event.kind] += event.attempts
        keeper.store.note(Entry(time.time(), event.kind, event.address, event.user, event.attempts))
        keeper.settle()
        if keeper.config.broken:
            return
        for _ in range(event.attempts):
            decision = keeper.ledger.judge(event, now)
            self._carry_out(event, decision)
            if keeper.config.options["debug"]:
                self._log.debug(decisions.describe(event, decision))
            if decision.outcome != decisions.COUNTED:
                break
            event = event._replace(opens=False) if event.attempts > 1 else event

    def _carry_out(self, event: Event, decision: Decision) -> None:
        outcome, target, block = decision.outcome, decision.target, decision.block
        if block is None:
            if outcome == decisions.EXEMPT:
                self._warn_of_proxy(event, decision)
            return
        if event.kind == ACCEPTED and block.origin == BAN and event.port:
            self._banned_logins.append((event.address, event.port))
        if outcome == decisions.BLOCKED:
            about = {"event": event.kind, "user": event.user or ""}
            tell = partial(self._tell, event, decision)
            self._keeper.place(target, block, tell, about=about)
        elif outcome == decisions.EXTENDED:
            self._keeper.enforce(target, block)
        elif outcome == decisions.FORGIVEN:
            self._keeper.release(target, "it logged in")

    def _warn_of_proxy(self, event: Event, decision: Decision) -> None:
        own = decision.rule is not None and decision.rule.text == OWN.text
        if own and event.kind not in (ACCEPTED, NOAUTH) and not self._warned_of_own:
            self._warned_of_own = True
            self._log.warning(
                f"a login failed from {event.address}, this host's own address, which is exempt; "
                "guessers that come through a local proxy cannot be told apart"
            )

    def _tell(self, event: Event, decision: Decision, fault: str | None) -> None:
        config = self._keeper.config
        dirty = config.users.dirty(event.kind, event.user)
        if wants_mail(config.mail, event.kind, event.user, dirty):
            self.mailer.alert(event, decision, failed=fault)

    def _cut(self, targets: list[str]) -> None:
        logins, self._banned_logins = self._banned_logins, []
        keeper = self._keeper
        if keeper.config.options["firewall"] != "null":
            now = keeper.clock.now()
            # A login in the same turn may have lifted a block again.
            targets = [each for each in targets if keeper.ledger.blocks.get(each, now)]
            self._cutoff.cut(
                targets, keeper.ports, lambda a, port: self.recogniser.stage(a, port, now), logins
            )
