"""Keeps the firewall holding the blocks that were decided, whichever back end it is.

The firewall is either being set up, which holds all changes back, or taking changes under the eye
of the watchdog. Whatever goes wrong beyond a single change is cured by setting it up again.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain

from sshdfilter.core.config import ALL_PORTS
from sshdfilter.core.options import Options
from sshdfilter.errors import Fault
from sshdfilter.firewalls.admissions import Admissions
from sshdfilter.firewalls.changes import Changes, Done, Waiters, cap
from sshdfilter.firewalls.choice import candidates, pending_limit
from sshdfilter.firewalls.protocol import Blocks, Entries, Owner, Refused, Steps
from sshdfilter.firewalls.task import Task
from sshdfilter.firewalls.watchdog import Watchdog
from sshdfilter.system.log import Logger
from sshdfilter.system.loop import Loop, Timer, back_off
from sshdfilter.text import FOREVER

# How long `restore` waits for blocks that take a command each, before it reports and goes on.
_PATIENCE = 5
# A block with less time left may run out while we look for it.
_WITNESS_TIME = 10
# Repairs that never last are spaced out after this many.
_QUICK_REPAIRS = 3
_NOT_FOR_SERVICES = {
    "hosts": "it knows no ports; use firewall=nftables",
    "aix": "it deletes rules by position, so it can serve only sshd",
}


class Enforcer:
    """Each `done` is called with the first outcome, and again with None if a retry succeeds."""

    def __init__(
        self,
        loop: Loop,
        log: Logger,
        options: Options,
        blocks: Callable[[], Iterable[tuple[str, float]]],
        on_gave_way: Callable[[str], object] = lambda target: None,
        describe: Callable[[str], Mapping[str, str]] = lambda target: {},
        *,
        service: str = "",
        udp_ports: Sequence[int] = (),
    ) -> None:
        """`blocks` yields the targets in force and their seconds left. Raises Fault.

        The blocks of a `service` other than SSH must cover its ports and no others.
        """
        if service:
            options = options._replace(firewalladd="", firewalldel="", max_pending=0)
            if why := _NOT_FOR_SERVICES.get(options.firewall):
                raise Fault(f"firewall={options.firewall} cannot guard {service}: {why}")
        self._blocks = blocks
        self._loop = loop
        self._log = log
        self._limit: float = options.command_timeout
        owner = Owner(blocks, describe, lambda x: loop.soon(lambda: on_gave_way(x)), log.warning)
        self._untried = candidates(options, owner)
        self._firewall = next(self._untried)
        self._tried = [self._firewall]
        self._changes = Changes(loop, log, self._limit, self._change_failed)
        self._ports: Sequence[int] = ()
        self._udp_ports = sorted(set(udp_ports) - {ALL_PORTS})
        self._admissions: Admissions | None = None
        self._guarding = False  # as a daemon does, and not just attached
        self._error: str | None = None
        self._failures = 0
        self._waiters = Waiters()
        self._task: Task | None = None
        self._timers: list[Timer] = []
        self._watchdog: Watchdog | None = None
        self._witness: str | None = None
        self._misses = 0  # checks in a row that found damage
        self._stopping = False

    @property
    def name(self) -> str:
        return self._firewall.name

    @property
    def fault(self) -> str | None:
        if self._error:
            return f"could not set up {self.name}: {self._error}"
        return self._changes.fault or self._firewall.gap

    @property
    def idle(self) -> bool:
        """Whether all that was asked has had an outcome. A retry may be still to come."""
        return self._task is None and self._changes.idle

    @property
    def limit(self) -> int:
        """The max_pending that the firewall is set up for just now."""
        return self._firewall.limit if self._admissions else 0

    def admit(self, entries: Entries) -> None:
        if self._admissions:
            self._admissions.send(entries)

    def restore(self, ports: Sequence[int], done: Done | None = None) -> None:
        """Sets the firewall up to hold exactly `blocks()`, and keeps it so."""
        self._guarding = True
        self._begin(ports, done)

    def attach(self, ports: Sequence[int], done: Done | None = None) -> None:
        """For a short-lived command: takes a set-up that is whole as it is, and watches nothing."""
        self._guarding = False
        self._begin(ports, done)

    def block(self, target: str, seconds: float, done: Done | None = None) -> None:
        """Also moves the end of a block in force."""
        if target == self._witness:
            self._witness = None
        if self._stopping:
            if done:
                done("the filter is stopping")
            return
        self._changes.add(target, max(seconds, 0), done)
        if self._watchdog:
            self._watchdog.glance()
        if self._error and self._task is None:
            self._changes.fail(self._error)

    def unblock(self, target: str, done: Done | None = None) -> None:
        self.block(target, 0, done)

    def flush(self) -> None:
        """Sends what is queued now, and not at the end of the loop's turn."""
        self._changes.flush()

    def stop(self, done: Done) -> None:
        """Takes our rules out."""
        self._halt()
        self._stopping = True
        self._changes.clear("the filter is stopping")

        def remove() -> None:
            left = self._changes.fault
            self._changes.clear()
            self._start(self._firewall.remove(), lambda no: removed(str(no) if no else left))

        def removed(error: str | None) -> None:
            self._task = None
            done(error)

        self._changes.resume(self._firewall, dict.fromkeys(self._firewall.to_lift(), 0), remove)

    def close(self) -> None:
        """Stops watching, and leaves the rules."""
        self._halt()
        self._changes.clear()
        self._firewall.close()

    def _begin(self, ports: Sequence[int], done: Done | None) -> None:
        self._ports = [ALL_PORTS] if ALL_PORTS in ports else sorted(set(ports))
        if not (ports or self._udp_ports):
            self._ports = [22]
        self._stopping = False
        if done:
            self._waiters.new += (done,)
        self._set_up()

    def _halt(self) -> None:
        self._changes.pause()
        while self._timers:
            self._timers.pop().cancel()
        if self._task:
            self._task.cancel()
        if self._watchdog:
            self._watchdog.close()
        if self._admissions:
            self._admissions.close()
        self._task = self._watchdog = self._admissions = None

    def _start(self, steps: Steps[object], done: Callable[..., None]) -> None:
        self._task = Task(self._loop, self._limit, steps, done)
        self._task.start()

    def _set_up(self) -> None:
        self._halt()
        self._start(self._find_one_that_works(), self._set_up_ended)

    def _find_one_that_works(self) -> Steps[Blocks]:
        refusals: list[Refused] = []
        for firewall in chain(self._tried[:], self._untried):
            if firewall not in self._tried:
                self._tried.append(firewall)
            self._firewall = firewall
            try:
                backlog = yield from self._fill()
            except Refused as refused:
                refusals.append(refused)
                firewall.close()
                continue
            if refusals:
                self._log.warning(
                    f"using {firewall.name}, since {self._tried[0].name} failed: {refusals[0]}"
                )
            self._tried, self._untried = [firewall], iter(())
            return backlog
        self._firewall = self._tried[0]
        raise refusals[0]

    def _fill(self) -> Steps[Blocks]:
        firewall = self._firewall
        firewall.ports, firewall.udp_ports = self._ports, self._udp_ports
        firewall.limit = pending_limit(firewall) if self._guarding else 0
        unusual = self._udp_ports or ALL_PORTS in self._ports
        if unusual and not firewall.takes_udp_and_all_ports and firewall.name != "null":
            raise Refused("it can block only TCP ports that are listed by number")
        if not self._guarding and (yield from firewall.intact(self._pick_witness())):
            return {}
        blocks = {target: left for target, left in self._blocks() if left > 0}
        if firewall.longest < FOREVER:
            blocks = {target: cap(left, firewall) for target, left in blocks.items()}
        return (yield from firewall.restore(blocks))

    def _set_up_ended(self, backlog: Blocks | Refused) -> None:
        self._task = None
        if isinstance(backlog, Refused):
            self._set_up_failed(str(backlog))
            return
        if self._error and not self._waiters.told:
            self._log.info(f"{self.name} is set up again")
        self._error, self._failures = None, 0
        if self._guarding:
            self._watchdog = Watchdog(self._loop, self._firewall, self._check, self._repair)
            self._timers.append(self._loop.later(_PATIENCE, self._report))
            self._plan_rearming()
            if self._firewall.limit:
                self._admissions = Admissions(self._loop, self._firewall)
        self._changes.resume(self._firewall, backlog, self._report)

    def _report(self) -> None:
        self._waiters.tell(self._loop, None)

    def _set_up_failed(self, error: str) -> None:
        known, self._error = self._error, error
        if not (known or self._waiters.new):
            self._log.error(f"{self.fault}")
        self._timers.append(self._loop.later(min(back_off(self._failures), 5), self._set_up))
        self._failures += 1
        self._changes.fail(error)
        self._waiters.tell(self._loop, error)

    def _change_failed(self, forgotten: bool) -> None:
        if self._watchdog:
            self._watchdog.suspect(forgotten)

    def _pick_witness(self) -> str | None:
        """One block that the firewall must hold, to stand for them all."""
        lasting = (target for target, left in self._blocks() if left > _WITNESS_TIME)
        return next((target for target in lasting if target not in self._changes), None)

    def _check(self) -> Steps[bool]:
        witness = self._witness = self._pick_witness()
        self._misses += 1
        intact = yield from self._firewall.intact(witness)
        # A witness that was changed meanwhile proves nothing.
        if intact or (witness != self._witness and (yield from self._firewall.intact(None))):
            self._misses = 0
        return not self._misses

    def _repair(self) -> None:
        name = self._firewall.chain
        if self._firewall.outdated():
            self._log.info(f"connection tracking is now on; {name} also covers forwarded ports")
        else:
            self._log.warning(f"firewall rules for {name} are missing; restoring them")
        if self._misses <= _QUICK_REPAIRS:
            self._set_up()
            return
        if self._watchdog:
            self._watchdog.close()
        self._watchdog = None
        self._timers.append(self._loop.later(back_off(self._misses - _QUICK_REPAIRS), self._set_up))

    def _plan_rearming(self) -> None:
        if self._firewall.longest < FOREVER:
            self._timers.append(self._loop.later(self._firewall.longest / 2, self._rearm))

    def _rearm(self) -> None:
        """Winds up the time-outs that had to be set shorter than their blocks."""
        self._plan_rearming()
        soon = self._firewall.longest / 2
        long = {target: left for target, left in self._blocks() if soon < left < FOREVER}
        self._changes.resume(self._firewall, long)
