"""What a call leaves to a child that the client does not wait for: firewall, mail, tidying, DNS."""

from __future__ import annotations

import json
import os
import signal
from contextlib import closing, suppress
from functools import partial
from typing import TYPE_CHECKING

from sshdfilter.connect.catch_up import CatchUp
from sshdfilter.connect.stored_state import StoredState
from sshdfilter.core.config import Config
from sshdfilter.core.decisions import announcement
from sshdfilter.core.options import Options
from sshdfilter.core.rulebook import wants_mail
from sshdfilter.errors import Fault
from sshdfilter.system.locks import held, lock_state
from sshdfilter.system.log import Log
from sshdfilter.system.loop import Loop
from sshdfilter.text import FOREVER

if TYPE_CHECKING:
    from sshdfilter.alerts.mailer import Mailer

_TIDY_EVERY = 600
_DNS_PATIENCE = 20
# Time for the first two retries of an alert.
_MAIL_PATIENCE = 120


def _enforcing(options: Options) -> bool:
    """Unless the rulebook names a firewall, the exit status is the block."""
    return options.firewall != "auto" or bool(options.firewalladd)


def due(config: Config, stored: StoredState, catch_up: CatchUp) -> bool:
    changed = _enforcing(config.options) and (catch_up.lifted or catch_up.extended)
    return bool(catch_up.blocked or changed or stored.meta.get("chores", 0) <= stored.clock.now())


def start(config: Config, catch_up: CatchUp, lock: int) -> None:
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
        _Maintenance(config, catch_up).run(lock)
    finally:
        os._exit(0)


class _Maintenance:
    def __init__(self, config: Config, catch_up: CatchUp) -> None:
        self._config = config
        self._options = config.options
        self._catch_up = catch_up
        self._loop: Loop = Loop(lambda error: self._log.error(f"connect: {error!r}"))
        self._log: Log = Log(self._loop, syslog=True)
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
        with closing(StoredState(self._config, self._log)) as stored:
            now = stored.clock.now()
            tidying = stored.meta.get("chores", 0) <= now
            ended = stored.sweep() if tidying else []
            for target in ended:
                stored.note_unblock(target, "its time is up")
            moments = [now + _TIDY_EVERY]
            meta: dict[str, object] = {}
            if _enforcing(self._options):
                # The firewall keeps such a client from making the call that would lift its block.
                ended += stored.lift_void() if tidying else []
                moments.append(now + self._enforce(stored, ended, meta))
            self._announce()
            if self._options.mail or self._options.mailto or self._options.notify:
                moments.append(self._post(stored, meta))
            if stored.ledger.policy.names:
                moments.append(self._plan_names(stored, meta))
            stored.save(chores=min(moments), **meta)

    def _enforce(self, stored: StoredState, ended: list[str], meta: dict[str, object]) -> float:
        """Brings the firewall in step, and says in how many seconds it next needs that."""
        from sshdfilter.firewalls.enforcer import Enforcer
        from sshdfilter.wrapper.ports import current_ports

        catch_up, options, loop = self._catch_up, self._options, self._loop
        placed = {*catch_up.extended, *(decision.target for _, decision in catch_up.blocked)}
        pieces, stale = stored.fit({*placed, *ended, *catch_up.lifted})
        now = stored.clock.now()
        left = dict(pieces.in_force(now))
        try:
            enforcer = Enforcer(loop, self._log, options, left.items)
        except Fault as fault:
            self._refused = dict.fromkeys(placed, str(fault))
            return FOREVER
        ports = options.ports or current_ports(options)
        meta.update(enforced=True, ports=ports, pieces=pieces.of)
        with closing(enforcer):
            enforcer.attach(ports)
            for entry in stale & left.keys():
                enforcer.block(entry, left[entry], partial(self._refused.__setitem__, entry))
            for entry in stale - left.keys():
                enforcer.unblock(entry)
            loop.run(lambda: enforcer.idle, 2 * options.command_timeout)
            # The outcomes are told at the end of the loop's turn.
            told: list[bool] = []
            loop.soon(lambda: told.append(True))
            loop.run(lambda: told)
            if enforcer.fault:
                self._log.error(enforcer.fault)
        return min([*left.values(), pieces.next_closing() - now])

    def _announce(self) -> None:
        for _, decision in self._catch_up.blocked:
            target, block = decision.target, decision.block
            assert block is not None
            if why := self._refused.get(target):
                self._log.error(f"could not block {target} in the firewall: {why}")
            self._log.info(announcement(target, block))

    def _post(self, stored: StoredState, meta: dict[str, object]) -> float:
        """Hands the alerts to the mailer, and says when a digest is due."""
        from sshdfilter.alerts.mailer import Mailer

        config = self._config
        earlier, clock = stored.meta.get("mail"), stored.clock.now
        mailer = Mailer(self._loop, self._log, self._options, config.path, earlier, clock)
        self._mailer = mailer
        for event, decision in self._catch_up.blocked:
            dirty = config.users.dirty(event.kind, event.user)
            in_force = decision.block and decision.block.until > stored.clock.now()
            if in_force and wants_mail(config.mail, event.kind, event.user, dirty):
                mailer.alert(event, decision, failed=self._refused.get(decision.target))
        meta["mail"] = state = mailer.suspend()
        return state["due"] or FOREVER

    def _plan_names(self, stored: StoredState, meta: dict[str, object]) -> float:
        """Says when the names of IPPOLICY are next to be looked up."""
        now, names = stored.clock.now(), stored.ledger.policy.names
        moment: float = stored.meta.get("names_due", 0)
        if moment <= now or not stored.meta.get("names", {}).keys() >= set(names):
            self._names = names
            meta["names_due"] = moment = now + self._options.names_refresh
        return moment

    def _refresh_names(self) -> None:
        from sshdfilter.system import jobs

        asked = "\n".join(self._names).encode()
        command = jobs.python("sshdfilter.system.lookup", str(_DNS_PATIENCE), stdin=asked)
        result = jobs.run(command, _DNS_PATIENCE + 10, self._loop)
        found = {} if result.status else json.loads(result.out)
        lock = lock_state(self._options.chain, _DNS_PATIENCE)
        with (
            suppress(Fault),  # they are looked up again at their next turn
            held(lock, "the state is in use"),
            closing(StoredState(self._config, self._log)) as stored,
        ):
            old = stored.meta.get("names", {})
            stored.save(names={name: found.get(name) or old.get(name, []) for name in self._names})
