"""Where the figures were taken."""

import os
import platform
import re
import subprocess
import time
from pathlib import Path

_PACKAGES = {"fail2ban": "fail2ban", "sshguard": "SSHGuard", "openssh-server": "OpenSSH"}


def _idle_seconds():
    return float(Path("/proc/uptime").read_text().split()[1])


def busy():
    """Whether others use half a core. The load average would count our own last measure."""
    time.sleep(0.5)  # the kernel is still taking that measure's namespaces down
    began, idle = time.monotonic(), _idle_seconds()
    time.sleep(1)
    return os.cpu_count() - (_idle_seconds() - idle) / (time.monotonic() - began) > 0.5


def described(rows):
    listed = subprocess.run(["dpkg-query", "-W", *_PACKAGES], capture_output=True, text=True)
    versions = re.findall(r"(\S+)\t(?:\d+:)?([^-+\n]+)", listed.stdout)
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    parts = [
        f"Linux {platform.release().partition('-')[0]}",
        f"Python {platform.python_version()}",
        *(f"{_PACKAGES[package]} {version}" for package, version in versions),
    ]
    hardware = f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}"
    caveat = "Rows marked † were taken while the machine was busy with other work.\n"
    return f"Measured on {hardware},\nwith {', '.join(parts)}.\n" + caveat * any(
        row.busy for row in rows
    )
