"""One line in the options file hands the work of sshd's own script to ours."""

from __future__ import annotations

import os

from sshdfilter.errors import Fault
from sshdfilter.install.files import shipped, text_of
from sshdfilter.install.service import (
    LIBEXEC,
    NAMES,
    OR_STANDALONE,
    SCRIPT,
    Init,
    Service,
    Takeover,
)
from sshdfilter.system.jobs import which

_REDIRECT = f"{LIBEXEC}/redirect.sh"
_OPTIONS_FILES = (
    "/etc/default/sshd",
    "/etc/default/ssh",
    "/etc/sysconfig/sshd",
    "/etc/sysconfig/ssh",
)


def script_of(service: str) -> str:
    return f"/etc/init.d/{service}"


class SysV(Init):
    name = "SysV init"

    def running(self) -> bool:
        return text_of("/proc/1/comm").strip() == "init"

    def find(self) -> Service | None:
        for name in NAMES:
            if text := text_of(script_of(name)):
                return Service(name, next((path for path in _OPTIONS_FILES if path in text), None))
        return None

    def wrap(self, service: Service) -> Takeover:
        script = script_of(service.name)
        if not service.options_file:
            raise Fault(
                f"{script} reads no options file through which to take it over; "
                f"make it read /etc/default/ssh, {OR_STANDALONE}"
            )
        line = f"if [ -r {_REDIRECT} ]; then . {_REDIRECT}; fi # added by sshdfilter install"
        return Takeover(
            {
                SCRIPT: shipped("init", "sshdfilter.sysv", mode=0o755),
                _REDIRECT: shipped("init", "redirect.sh"),
            },
            # Through sshd's script, which shows that the next boot will reach the filter.
            start=[(script, "restart")],
            stop=[(SCRIPT, "stop")],
            resume=[(script, "restart")],
            lines={os.path.realpath(service.options_file): line},
        )

    def stand_alone(self) -> Takeover:
        if which("update-rc.d"):
            enable, disable = "update-rc.d sshdfilter defaults", "update-rc.d -f sshdfilter remove"
        elif which("chkconfig"):
            enable, disable = "chkconfig --add sshdfilter", "chkconfig --del sshdfilter"
        else:
            raise Fault("a service cannot be started at boot without update-rc.d or chkconfig")
        return Takeover(
            {SCRIPT: shipped("init", "sshdfilter.sysv", mode=0o755)},
            start=[enable.split(), (SCRIPT, "restart")],
            stop=[(SCRIPT, "stop"), disable.split()],
        )
