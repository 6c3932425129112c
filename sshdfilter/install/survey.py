"""What this machine has. Nothing here changes it."""

from __future__ import annotations

import os
import sys
import sysconfig
from pathlib import Path

import sshdfilter
from sshdfilter.core.options import JOURNAL, STANDARD_INPUT, WRAPPER, Options
from sshdfilter.errors import Fault
from sshdfilter.install import endpoints
from sshdfilter.install.files import text_of
from sshdfilter.install.launchd import Launchd
from sshdfilter.install.openrc import OpenRC
from sshdfilter.install.service import Init, Service, first_existing, output_of
from sshdfilter.install.systemd import Systemd
from sshdfilter.install.sysv import SysV
from sshdfilter.resources import resource
from sshdfilter.system import processes
from sshdfilter.wrapper.ports import current_ports

_LOGS = ("/var/log/auth.log", "/var/log/secure", "/var/log/authlog", "/var/log/messages")
# By the name of a process.
_BLOCKERS = {
    "fail2ban-server": "fail2ban",
    "sshg-blocker": "SSHGuard",
    "sshguard": "SSHGuard",
    "denyhosts": "DenyHosts",
    "denyhosts.py": "DenyHosts",
    "crowdsec": "CrowdSec",
    "DigitalRuby.IPBan": "IPBan",
}


def init_system() -> tuple[Init, Service | None]:
    """The one that runs, or else the first that has a service for sshd."""
    # OpenRC often runs on top of SysV's init, so it comes first.
    inits = (Systemd(), OpenRC(), Launchd(), SysV())
    for init in inits:
        if init.running():
            return init, init.find()
    for init in inits:
        if service := init.find():
            return init, service
    raise Fault("no init system with a service for sshd was found; install openssh-server")


def sshd_command(service: Service, options: Options) -> list[str]:
    words = output_of("sh", resource("init", "launch"), "options", service.options_file or "")
    return [*(service.command or [options.sshdpath]), *words.split()]


def listeners(
    service: Service | None, options: Options, standalone: bool
) -> list[endpoints.Endpoint]:
    """Where sshd will answer after a restart. Raises Fault if it would not start."""
    if service is None:
        return []
    configured = [] if standalone else endpoints.configured(sshd_command(service, options))
    return (
        endpoints.parse(service.listens)
        or configured
        or endpoints.parse(map(str, current_ports(options)))
    )


def log_source(init: Init, options: Options) -> str:
    named = [name for name in options.logsource if name not in (WRAPPER, STANDARD_INPUT)]
    source = named[0] if named else JOURNAL if init.journal else first_existing(*_LOGS)
    if source is None:
        raise Fault(
            f"there is no log to follow at {', '.join(_LOGS)}; "
            "name sshd's log with logsource= in the rulebook"
        )
    return source


def program() -> str:
    """The `sshdfilter` command that runs this very package."""
    beside = os.path.join(sysconfig.get_path("scripts"), "sshdfilter")
    for path in (sys.argv[0], beside):
        if os.path.basename(path) == "sshdfilter" and os.path.isfile(path):
            return os.path.realpath(path)
    raise Fault(f"there is no {beside} for a service to run; install the package with pip first")


def _open_to_others(path: str) -> str | None:
    for each in (Path(path), *Path(path).parents):
        status = each.stat()
        if status.st_uid or (status.st_mode & 0o002 and not status.st_mode & 0o1000):
            return str(each)
    return None


def warnings(standalone: bool) -> list[str]:
    active = dict.fromkeys(tool for name, tool in _BLOCKERS.items() if processes.named(name))
    found = [
        f"{tool} is running, and knows nothing of this rulebook's exemptions; turn it off for sshd"
        for tool in active
    ]
    for path in filter(None, map(_open_to_others, (program(), sshdfilter.__path__[0]))):
        found.append(f"root will run code under {path}, which another user can change")
        break
    if not standalone and text_of("/sys/fs/selinux/enforce").strip() == "1":
        found.append(
            "SELinux is enforcing, and may not give sshd its own domain when the filter starts "
            "it, which install cannot see: try a new login before you leave, or use --standalone"
        )
    return found
