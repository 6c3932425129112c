"""What a call leaves to a child that the client does not wait for: firewall, mail, tidying, DNS."""

from __future__ import annotations

import json
import os
import signal
from contextlib import closing, suppress
from functools import partial
from typing import TYPE_CHECKING

from sshdfilter.config.model import Config, Options
from sshdfilter.core.decisions import announcement
from sshdfilter.core.rulebook import wants_mail
from sshdfilter.errors import Fault
from sshdfilter.gate.books import Books
from sshdfilter.gate.review import Review
from sshdfilter.system import jobs
from sshdfilter.system.locks import lock_state
from sshdfilter.system.log import Log
from sshdfilter.system.loop import Loop
from sshdfilter.text import FOREVER

if TYPE_CHECKING:
    from sshdfilter.mail.mailer import Mailer

_TIDY_EVERY = 600
_DNS_PATIENCE = 20
# Time for the first two retries of a letter.
_MAIL_PATIENCE = 120


def _enforcing(options: Options) -> bool:
    """Unless the rulebook names a firewall, the exit status is the block."""
    return options["firewall"] != "auto" or bool(options["firewalladd"])


def due(config: Config, books: Books, review: Review) -> bool:
    changed = _enforcing(config.options) and (review.lifted or review.extended)
    return bool(review.blocked or changed or books.meta.get("chores", 0) <= books.clock.now())


def start(config: Config, review: Review, lock: int) -> None:
    """The child goes on holding `lock` when the caller lets go of it."""
    try:
        if os.fork():
            return
    except OSError:  # they are still due at the next call
        return
    try:
        os.setsid()
        os.dup2(0, 2)
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(3600)
        _Chores(config, review).run(lock)
    finally:
        os._exit(0)


class _Chores:
    def __init__(self, config: Config, review: Review) -> None:
        self._config = config
        self._options = config.options
        self._review = review
        self._loop = Loop()
        self._log = Log(self._loop, syslog=True)
        self._loop.on_error = lambda error: self._log.error(f"connect: {error!r}")
        self._refused: dict[str, str | None] = {}
        self._mailer: Mailer | None = None
        self._names: list[str] = []

    def run(self, lock: int) -> None:
        self._loop.call(self._under_lock)
        os.close(lock)
        self._log.flush()
        if self._names:
            self._loop.call(self._refresh_names)
        if mailer := self._mailer:
            self._loop.run(lambda: mailer.idle, _MAIL_PATIENCE)
            mailer.close()
            self._loop.run(lambda: mailer.idle)
        self._log.flush()

    def _under_lock(self) -> None:
        with closing(Books(self._config, self._log)) as books:
            now = books.clock.now()
            tidying = books.meta.get("chores", 0) <= now
            ended = books.sweep() if tidying else []
            for target in ended:
                books.note_unblock(target, "its time is up")
            moments = [now + _TIDY_EVERY]
            meta: dict[str, object] = {}
            if _enforcing(self._options):
                # The firewall keeps such a client from making the call that would lift its block.
                ended += books.lift_exempt() if tidying else []
                moments.append(now + self._enforce(books, ended, meta))
            self._announce()
            if self._options["mail"] or self._options["mailto"]:
                moments.append(self._post(books, meta))
            if books.ledger.policy.names:
                moments.append(self._plan_names(books, meta))
            books.save(chores=min(moments), **meta)

    def _enforce(self, books: Books, ended: list[str], meta: dict[str, object]) -> float:
        """Brings the firewall in step, and says in how many seconds it next needs that."""
        from sshdfilter.firewalls.enforcer import Enforcer
        from sshdfilter.sources.sshd_ports import current_ports

        review, options, loop = self._review, self._options, self._loop
        left = {target: seconds for target, seconds in books.blocks() if seconds > 0}
        placed = {*review.extended, *(decision.target for _, decision in review.blocked)}
        try:
            enforcer = Enforcer(loop, self._log, options, left.items)
        except Fault as fault:
            self._refused = dict.fromkeys(placed, str(fault))
            return FOREVER
        meta.update(enforced=True, ports=(ports := options["ports"] or current_ports(options)))
        with closing(enforcer):
            enforcer.attach(ports)
            for target in {*ended, *review.lifted} - left.keys():
                enforcer.unblock(target)
            for target in placed & left.keys():
                enforcer.block(target, left[target], partial(self._refused.__setitem__, target))
            loop.run(lambda: enforcer.idle, 2 * options["command_timeout"])
            # The outcomes are told at the end of the loop's turn.
            told: list[bool] = []
            loop.soon(lambda: told.append(True))
            loop.run(lambda: told)
            if enforcer.fault:
                self._log.error(enforcer.fault)
        return min(left.values(), default=FOREVER)

    def _announce(self) -> None:
        for _, decision in self._review.blocked:
            target, block = decision.target, decision.block
            assert block is not None
            if why := self._refused.get(target):
                self._log.error(f"could not block {target} in the firewall: {why}")
            self._log.info(announcement(target, block))

    def _post(self, books: Books, meta: dict[str, object]) -> float:
        """Hands the alerts to the mailer, and says when a digest is due."""
        from sshdfilter.mail.mailer import Mailer

        config = self._config
        self._mailer = mailer = Mailer(self._loop, self._log, self._options, config.path)
        mailer.resume(books.meta.get("mail"), books.clock.now)
        for event, decision in self._review.blocked:
            dirty = config.users.dirty(event.kind, event.user)
            in_force = decision.block and decision.block.until > books.clock.now()
            if in_force and wants_mail(config.mail, event.kind, event.user, dirty):
                mailer.alert(event, decision, failed=self._refused.get(decision.target))
        meta["mail"] = state = mailer.suspend()
        return state["due"] or FOREVER

    def _plan_names(self, books: Books, meta: dict[str, object]) -> float:
        """Says when the names of IPPOLICY are next to be looked up."""
        now, names = books.clock.now(), books.ledger.policy.names
        moment: float = books.meta.get("names_due", 0)
        if moment <= now or not books.meta.get("names", {}).keys() >= set(names):
            self._names = names
            meta["names_due"] = moment = now + self._options["names_refresh"]
        return moment

    def _refresh_names(self) -> None:
        asked = "\n".join(self._names).encode()
        command = jobs.python("sshdfilter.system.lookup", str(_DNS_PATIENCE), stdin=asked)
        result = jobs.run(command, _DNS_PATIENCE + 10, self._loop)
        found = {} if result.status else json.loads(result.out)
        lock = lock_state(self._options["chain"], _DNS_PATIENCE)
        if lock is None:
            return
        try:
            with suppress(Fault), closing(Books(self._config, self._log)) as books:
                old = books.meta.get("names", {})
                books.save(
                    names={name: found.get(name) or old.get(name, []) for name in self._names}
                )
        finally:
            os.close(lock)
