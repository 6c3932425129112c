"""launchd starts an sshd for each connection, so ours replaces that job. Never run on a Mac."""

from __future__ import annotations

import os
import sys

from sshdfilter.install.files import shipped
from sshdfilter.install.service import LIBEXEC, Init, Service, Takeover

_THEIRS = "/System/Library/LaunchDaemons/ssh.plist"
_OURS = "/Library/LaunchDaemons/sshdfilter.plist"


def _unload(target: str) -> tuple[str, ...]:
    # It fails if the job is not loaded, as on a second run.
    return ("-launchctl", "bootout", target)


class Launchd(Init):
    name = "launchd"

    def running(self) -> bool:
        return sys.platform == "darwin"

    def find(self) -> Service | None:
        return Service("com.openssh.sshd") if os.path.exists(_THEIRS) else None

    def wrap(self, service: Service) -> Takeover:
        job, ours = f"system/{service.name}", self.stand_alone()
        return ours._replace(
            start=[("launchctl", "disable", job), _unload(job), *ours.start],
            resume=[
                ("launchctl", "enable", job),
                _unload(job),
                ("launchctl", "bootstrap", "system", _THEIRS),
            ],
        )

    def stand_alone(self) -> Takeover:
        stop = [_unload("system/sshdfilter"), (f"{LIBEXEC}/launch", "stop")]
        return Takeover(
            {_OURS: shipped("init", "sshdfilter.plist")},
            start=[*stop, ("launchctl", "bootstrap", "system", _OURS)],
            stop=stop,
            warnings=["this has never been run under a real launchd: be at the console"],
        )
