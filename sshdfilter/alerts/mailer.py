"""Decides when alerts go: each alert by itself up to the rate limit, and the rest as one digest.

Taking an alert only notes it. Words and processes come later, once the firewall has had its turn.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any

from sshdfilter.alerts.messages import Alert, Composer, Message, digest_line
from sshdfilter.alerts.outbox import MOST_WAITING, Outbox
from sshdfilter.alerts.rate_limit import RateLimit
from sshdfilter.alerts.routes import routes_of
from sshdfilter.core.config import SSH
from sshdfilter.core.decisions import Decision
from sshdfilter.core.events import Event
from sshdfilter.core.options import Options
from sshdfilter.system.log import Logger
from sshdfilter.system.loop import Loop, Timer

# Long enough for a burst of blocks to be over before a mail program competes for the processor.
_DELAY = 0.25
# Alerts that a password is known: one for each account in this time, and for so many accounts.
_KNOWN_PERIOD = 3600.0
_MOST_KNOWN = 20


class Mailer:
    def __init__(
        self,
        loop: Loop,
        log: Logger,
        options: Options,
        config_path: str | None = None,
        held: dict[str, Any] | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        """`held` is from the `suspend` of an earlier process, which had the same `clock`."""
        self._loop = loop
        self._log = log
        self._composer = Composer.for_this_host(config_path)
        self._outboxes: dict[str, Outbox] = {}
        self._rate_limit = RateLimit(held)
        self._clock = clock
        self._fresh: list[Callable[[], Message]] = []
        self._known: dict[tuple[str, str | None], float] = {}
        self._post_timer: Timer | None = None
        self._digest_timer: Timer | None = None
        self.configure(options)
        if (due := self._rate_limit.digest_due) is not None and due <= clock():
            self._post_digest()

    def configure(self, options: Options) -> None:
        self._options = options
        routes = routes_of(options)
        for gone in self._outboxes.keys() - routes.keys():
            self._outboxes.pop(gone).close([])
        for key, route in routes.items():
            box = self._outboxes.setdefault(key, Outbox(self._loop, self._log, route))
            box.route = route
            # The reload may be the cure for what was failing.
            box.retry_now()

    @property
    def fault(self) -> str | None:
        """Why the last attempt to send failed, for each route where it did."""
        return "; ".join(box.fault for box in self._outboxes.values() if box.fault) or None

    @property
    def idle(self) -> bool:
        return not self._fresh and all(box.idle for box in self._outboxes.values())

    def alert(
        self, event: Event, decision: Decision, failed: str | None = None, service: str = SSH
    ) -> None:
        if not self._outboxes:
            return
        alert, now = Alert(event, decision, failed, time.time(), service), self._clock()
        rate_limit, period = self._rate_limit, self._options.mail_period
        if self._has_room() and rate_limit.grant(self._options.mail_limit, period, now):
            self._fresh.append(partial(self._composer.alert, alert))
            self._post_soon()
        else:
            rate_limit.hold(
                event.address, digest_line(alert) if rate_limit.listing else None, period, now
            )
            self._digest_timer = self._digest_timer or self._loop.later(period, self._post_digest)

    def password_known(self, event: Event, service: str = SSH) -> None:
        """For a login on a connection that was already cut. It never waits for the digest."""
        now, account = self._clock(), (service, event.user)
        self._known = {key: at for key, at in self._known.items() if at > now - _KNOWN_PERIOD}
        if self._outboxes and account not in self._known and len(self._known) < _MOST_KNOWN:
            self._known[account] = now
            # First, so that it gives the subject if a stop bundles what waits.
            compose = partial(self._composer.password_known, event, service, time.time())
            self._fresh.insert(0, compose)
            self._post_soon()

    def _post_soon(self) -> None:
        self._post_timer = self._post_timer or self._loop.later(_DELAY, self._post)

    def suspend(self) -> dict[str, Any]:
        """Leaves the rate limit and the digest to a later process."""
        rate_limit, self._rate_limit = self._rate_limit, RateLimit()
        return rate_limit.dump()

    def _has_room(self) -> bool:
        """Half of each queue is kept for digests."""
        room = max(box.room for box in self._outboxes.values())
        return room - len(self._fresh) > MOST_WAITING // 2

    def _take_alerts(self) -> list[Message]:
        alerts, self._fresh, self._post_timer = self._fresh, [], None
        return [compose() for compose in alerts]

    def _take_digest(self) -> list[Message]:
        self._digest_timer = None
        listed, total = self._rate_limit.take()
        return [self._composer.digest(listed, total)] if listed else []

    def _post(self) -> None:
        self._put(self._take_alerts())

    def _post_digest(self) -> None:
        self._put(self._take_digest())

    def _put(self, messages: list[Message]) -> None:
        for box in self._outboxes.values():
            box.put(messages)

    def close(self) -> None:
        """Starts to send all that is held back. The loop must turn until `idle`."""
        for timer in (self._post_timer, self._digest_timer):
            if timer:
                timer.cancel()
        messages = self._take_alerts() + self._take_digest()
        for box in self._outboxes.values():
            box.close(messages)
