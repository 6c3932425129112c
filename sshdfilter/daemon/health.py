"""What `status` and the metrics file say of the daemon."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from typing import Any

from sshdfilter import __version__
from sshdfilter.daemon.protection import Protection
from sshdfilter.system.jobs import Command, Job, Result, run
from sshdfilter.system.log import Log
from sshdfilter.system.loop import Loop, Timer
from sshdfilter.wrapper.sshd import RUNNING, Sshd

_METRICS_EVERY = 15
# node_exporter must never see half a file, and reads it as another user.
_REPLACE_FILE = 'umask 022 && cat > "$1.$$" && mv -f "$1.$$" "$1" || { rm -f "$1.$$"; exit 1; }'


class Health:
    def __init__(
        self, loop: Loop, log: Log, sshd: Sshd | None, protection: Callable[[], Protection | None]
    ) -> None:
        self._loop = loop
        self._log = log
        self._sshd = sshd
        self._protection = protection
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

    def _faults(self, protection: Protection) -> list[str | None]:
        """What keeps protection from working, or from lasting."""
        blocker, sshd = protection.blocker, self._sshd
        broken = f"{blocker.config.path} has errors, so no one is blocked; see sshdfilter check"
        return [
            broken if blocker.config.broken else None,
            f"sshd is not listening ({sshd.state})" if sshd and sshd.state != RUNNING else None,
            blocker.enforcer.fault if blocker.enforcer else blocker.no_firewall,
            "suspended by SIGTSTP; SIGCONT resumes" if protection.monitor.suspended else None,
            *protection.sources.faults(),
            blocker.store.fault,
        ]

    def _warnings(self, protection: Protection) -> list[str | None]:
        config, mail = protection.blocker.config, protection.monitor.mailer.fault
        return [
            *protection.notices,
            *(str(problem) for problem in config.problems if problem.error),
            "firewall=null: blocks are only logged" if config.options.firewall == "null" else None,
            mail and f"mail: {mail}",
            *(f"could not look up {name}" for name in protection.names.unanswered[:10]),
            protection.fleet.warning if protection.fleet else None,
            self._metrics_fault,
            self._last_bug and f"the last internal error: {self._last_bug}",
        ]

    def status(self) -> dict[str, Any]:
        protection, sshd = self._protection(), self._sshd
        if protection is None:
            fault = f"the filter could not start: {self._last_bug}"
            return {"ok": False, "running": False, "faults": [fault]}
        blocker, monitor = protection.blocker, protection.monitor
        ledger, faults = blocker.ledger, list(filter(None, self._faults(protection)))
        last = monitor.last_record
        return {
            "ok": not faults,
            "running": True,
            "faults": faults,
            "warnings": list(filter(None, self._warnings(protection))),
            "version": __version__,
            "pid": os.getpid(),
            "uptime": round(time.monotonic() - self._started),
            "config": blocker.config.path,
            "sources": list(blocker.config.options.logsource),
            "sshd_pid": sshd and sshd.pid,
            "sshd_restarts": sshd.restarts if sshd else 0,
            "firewall": blocker.enforcer and blocker.enforcer.name,
            "chain": blocker.config.options.chain,
            "ports": blocker.ports,
            "blocks": 0 if blocker.config.broken else len(ledger.blocks.rows),
            "blocks_made": blocker.blocks_made,
            "events": dict(monitor.events),
            "records": monitor.records,
            "last_record_age": None if last is None else round(blocker.clock.now() - last, 1),
            "unrecognised": monitor.engine.recogniser.unrecognised,
            "skipped": protection.sources.skipped,
            "evicted": sum(table.evicted for table in ledger.tables.values()),
            "log_dropped": self._log.dropped,
            "errors": self._bugs,
            "fleet": protection.fleet and protection.fleet.status(),
        }

    def write_metrics(self) -> None:
        """Now, and from then on at intervals, if the rulebook names a file."""
        if self._metrics:
            self._metrics.cancel()
        command = self._metrics_command(stopped=False)
        self._metrics = command and Job(self._loop, command, _METRICS_EVERY, self._written)

    def _metrics_command(self, stopped: bool) -> Command | None:
        protection = self._protection()
        path = protection and protection.blocker.config.options.metrics_file
        if not path:
            return None
        from sshdfilter.daemon.metrics import render

        status = self.status()
        if stopped:
            status.update(ok=False, running=False, blocks=0)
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
