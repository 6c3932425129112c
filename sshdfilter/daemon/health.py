"""What `status` and the metrics file say of the daemon."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from sshdfilter import __version__
from sshdfilter import config as rulebooks
from sshdfilter.config.ippolicy import edited_lists
from sshdfilter.daemon.blocker import Blocker
from sshdfilter.daemon.guards import Guards
from sshdfilter.daemon.protection import Protection
from sshdfilter.system.jobs import Command, Job, Result, run
from sshdfilter.system.log import Log
from sshdfilter.system.loop import Loop, Timer
from sshdfilter.wrapper.sshd import RUNNING, Sshd

if TYPE_CHECKING:
    from sshdfilter.wrapper.followed import FollowedSshd

_METRICS_EVERY = 15
# node_exporter must never see half a file, and reads it as another user.
_REPLACE_FILE = 'umask 022 && cat > "$1.$$" && mv -f "$1.$$" "$1" || { rm -f "$1.$$"; exit 1; }'


def _exempts_everyone(blocker: Blocker) -> str | None:
    """The line that spares both ends of IPv4. Asked of the whole, a pattern leaves doubt."""
    now = blocker.clock.now()
    first, last = (blocker.ledger.exemption(each, now) for each in ("1.0.0.1", "223.255.255.254"))
    return first.text if first and first == last else None


def _status_of(protection: Protection) -> dict[str, Any]:
    """What is told of SSH and of each other service alike."""
    blocker, monitor, fleet = protection.blocker, protection.monitor, protection.fleet
    config, enforcer, last = blocker.config, blocker.enforcer, monitor.last_record
    faults = [
        enforcer.fault if enforcer else blocker.no_firewall,
        *protection.sources.faults(),
        monitor.leaks.fault(blocker.ports, blocker.clock.now()),
        *(monitor.service.faults(blocker.clock.now()) if monitor.service else ()),
        blocker.store.fault,
    ]
    warnings = [monitor.proxies.warning if config.pack else None, fleet.warning if fleet else None]
    warnings += [
        monitor.clients.warning if monitor.clients else None,
        *protection.sources.warnings(),
    ]
    return {
        "ok": not any(faults),
        "faults": list(filter(None, faults)),
        "warnings": list(filter(None, warnings)),
        "sources": list(config.options.logsource),
        "firewall": enforcer and enforcer.name,
        "chain": config.options.chain,
        "ports": blocker.ports,
        "blocks": 0 if config.broken else len(blocker.ledger.blocks.rows),
        "blocks_made": blocker.blocks_made,
        "events": dict(monitor.events),
        "records": monitor.records,
        "last_record_age": None if last is None else round(blocker.clock.now() - last, 1),
        "unrecognised": monitor.engine.recogniser.unrecognised,
        "skipped": protection.sources.skipped,
        "unfollowed": protection.sources.unfollowed,
        "evicted": sum(table.evicted for table in blocker.ledger.tables.values()),
        "fleet": fleet and fleet.status(),
    }


class Health:
    def __init__(
        self,
        loop: Loop,
        log: Log,
        sshd: Sshd | None,
        followed: FollowedSshd | None,
        guards: Callable[[], Guards | None],
    ) -> None:
        self._loop = loop
        self._log = log
        self._sshd = sshd
        self._followed = followed
        self._guards = guards
        self._started = time.monotonic()
        self._bugs = 0
        self._last_bug = ""
        self._metrics_fault: str | None = None
        self._metrics: Timer | Job | None = None

    def note_bug(self, error: Exception) -> None:
        trace, places = error.__traceback__, []
        while trace:
            places.append(
                f"{os.path.basename(trace.tb_frame.f_code.co_filename)}:{trace.tb_lineno}"
            )
            trace = trace.tb_next
        self._bugs += 1
        self._last_bug = f"{error!r:.300} at {' < '.join(reversed(places[-5:]))}"
        self._log.error(f"internal error, carrying on: {self._last_bug}")

    def _faults(self, guards: Guards) -> list[str | None]:
        """What keeps protection from working, or from lasting."""
        config, sshd = guards.ssh.blocker.config, self._sshd
        broken = f"{config.path} has errors, so no one is blocked; see sshdfilter check"
        refused = (
            f"{config.path} has errors and was not reloaded; after a restart no one would be "
            "blocked; see sshdfilter check, then run sshdfilter reload"
        )
        return [
            broken if config.broken else refused if guards.ssh.refused else None,
            f"sshd is not listening ({sshd.state})" if sshd and sshd.state != RUNNING else None,
            "suspended by SIGTSTP; SIGCONT resumes" if guards.ssh.monitor.suspended else None,
            *(sshd.settings.faults() if sshd else ()),
            *(self._followed.faults(guards.ssh.sources.forgeable) if self._followed else ()),
            *(guards.services.faults if guards.services else ()),
        ]

    def _warnings(self, guards: Guards) -> list[str | None]:
        config = guards.ssh.blocker.config
        edited = [config.path] * rulebooks.edited(config) + edited_lists(config.addresses)
        everyone = _exempts_everyone(guards.ssh.blocker)
        covered = config.options.ports
        missed = [port for port in self._sshd.ports if port not in covered] if self._sshd else ()
        return [
            *guards.ssh.notices,
            *(self._sshd.settings.warnings() if self._sshd else ()),
            *(
                f"{path} was edited but not reloaded; run sshdfilter reload"
                for path in edited
                if not guards.ssh.refused
            ),
            f"sshd listens on port {missed[0]}, which ports= leaves out; blocks do not cover it"
            if covered and missed
            else None,
            *(str(problem) for problem in config.problems if problem.error),
            "firewall=null: blocks are only logged" if config.options.firewall == "null" else None,
            everyone and f"all of IPv4 is exempt by {everyone}, so none of it is blocked",
            guards.mailer.fault,
            *(f"could not look up {name}" for name in guards.ssh.names.unanswered[:10]),
            *(self._followed.warnings(guards.ssh.sources.forgeable) if self._followed else ()),
            self._metrics_fault,
            self._last_bug and f"the last internal error: {self._last_bug}",
        ]

    def status(self) -> dict[str, Any]:
        guards, sshd = self._guards(), self._sshd
        if guards is None:
            fault = f"the filter could not start: {self._last_bug}"
            return {"ok": False, "running": False, "faults": [fault]}
        status = _status_of(guards.ssh)
        services = [{"name": x.blocker.config.service, **_status_of(x)} for x in guards.others]
        for key, own in (("faults", self._faults(guards)), ("warnings", self._warnings(guards))):
            theirs = [f"{each['name']}: {text}" for each in services for text in each[key]]
            status[key] = [*filter(None, own), *status[key], *theirs]
        return {
            **status,
            "ok": not status["faults"],
            "running": True,
            "version": __version__,
            "pid": os.getpid(),
            "uptime": round(time.monotonic() - self._started),
            "config": guards.ssh.blocker.config.path,
            "sshd_pid": sshd and sshd.pid,
            "sshd_restarts": sshd.restarts if sshd else 0,
            "log_dropped": self._log.dropped,
            "errors": self._bugs,
            "services": services,
        }

    def write_metrics(self) -> None:
        """Now, and from then on at intervals, if the rulebook names a file."""
        if self._metrics:
            self._metrics.cancel()
        command = self._metrics_command(stopped=False)
        self._metrics = command and Job(self._loop, command, _METRICS_EVERY, self._written)

    def _metrics_command(self, stopped: bool) -> Command | None:
        guards = self._guards()
        path = guards and guards.ssh.blocker.config.options.metrics_file
        if not path:
            return None
        from sshdfilter.daemon.metrics import render

        status = self.status()
        if stopped:
            status.update(ok=False, running=False, blocks=0, services=[])
        return Command(["sh", "-c", _REPLACE_FILE, "sh", path], render(status).encode())

    def _written(self, result: Result) -> None:
        fault = f"cannot write the metrics: {result.complaint}" if result.status else None
        if fault and not self._metrics_fault:
            self._log.warning(fault)
        self._metrics_fault = fault
        self._metrics = self._loop.later(_METRICS_EVERY, self.write_metrics)

    def close(self) -> None:
        if self._metrics:
            self._metrics.cancel()
            if command := self._metrics_command(stopped=True):
                run(command, 2, self._loop)
