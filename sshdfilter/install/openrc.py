"""Our service takes sshd's place in the runlevels. Debian's sshd keeps its SysV script here."""

from __future__ import annotations

import os
from collections.abc import Sequence
from glob import glob

from sshdfilter.install.files import shipped, text_of
from sshdfilter.install.service import SCRIPT, Service, Takeover, first_existing
from sshdfilter.install.sysv import SysV, script_of


def _native(service: Service) -> bool:
    return "openrc-run" in text_of(script_of(service.name)).partition("\n")[0]


def _runlevels(name: str) -> list[str]:
    return sorted(path.split("/")[-2] for path in glob(f"/etc/runlevels/*/{name}"))


def _ours(levels: Sequence[str]) -> Takeover:
    return Takeover(
        {SCRIPT: shipped("init", "sshdfilter.openrc", mode=0o755)},
        start=[
            *(("rc-update", "add", "sshdfilter", level) for level in levels),
            ("rc-service", "sshdfilter", "restart"),
        ],
        stop=[("rc-service", "sshdfilter", "stop"), ("rc-update", "-a", "del", "sshdfilter")],
    )


class OpenRC(SysV):
    name = "OpenRC"

    def running(self) -> bool:
        return os.path.exists("/run/openrc/softlevel")

    def find(self) -> Service | None:
        service = super().find() if os.path.isdir("/etc/runlevels") else None
        if service and _native(service):
            return service._replace(options_file=first_existing(f"/etc/conf.d/{service.name}"))
        return service

    def wrap(self, service: Service) -> Takeover:
        if not _native(service):
            return super().wrap(service)
        name, levels = service.name, _runlevels(service.name)
        ours = _ours(levels or _runlevels("sshdfilter") or ["default"])
        # Its own `stop` may end the sessions, so it is only marked as stopped, and the launcher
        # ends the listener.
        zap = ("rc-service", name, "zap")
        return ours._replace(
            start=[*ours.start, zap, *(("rc-update", "del", name, level) for level in levels)],
            resume=[
                *(("rc-update", "add", name, level) for level in levels),
                zap,
                ("rc-service", name, "start"),
            ],
            warnings=[f"from now on sshd's service is called sshdfilter, not {name}"],
        )

    def stand_alone(self) -> Takeover:
        return _ours(["default"])
