"""tcpwrappers: a line for each target at the top of `hostsfile`.

The format has no trailing comments, so a line's tag is one more name in its list of daemons.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterable

from sshdfilter.addresses import as_libwrap
from sshdfilter.core.options import Options
from sshdfilter.firewalls.protocol import Blocks, Firewall, Owner, Steps, refusal, split
from sshdfilter.system.jobs import python

_ADMITS_ALL = re.compile(
    r"^[^#:\n]*\b(?:sshd|ALL)\b[^:\n]*:\s*ALL\s*(?::\s*allow\s*)?$", re.I | re.M
)
# From OpenSSH 9.8 the check is made by sshd-session.
_SESSION_FOLDERS = ("/usr/lib/openssh", "/usr/libexec/openssh", "/usr/libexec")


class Hosts(Firewall):
    name = "hosts"
    batch = 100_000
    parallel = 1
    check_every = 5

    def __init__(self, options: Options, owner: Owner) -> None:
        super().__init__(options, owner)
        self._file: str = options.hostsfile
        self._tag = f"sshdfilter-{self.chain}"
        daemons = {
            "sshd",
            "sshd-session",
            options.sshdname,
            os.path.basename(options.sshdpath),
        }
        names = sorted(name for name in daemons if re.fullmatch(r"[\w.-]+", name))
        self._head = ", ".join([self._tag, *names])
        self._denies = os.path.basename(self._file) == "hosts.deny"

    def _line(self, target: str) -> str:
        return f"{self._head}: {as_libwrap(target)}{'' if self._denies else ' : deny'}"

    def _edit(self, add: Iterable[str], drop: Iterable[str] = (), tag: str = "") -> Steps[None]:
        lines = [f"+{self._line(each)}" for each in add] + [f"-{self._line(each)}" for each in drop]
        text = "\n".join(lines).encode()
        result = yield python(f"{__package__}.hostsfile", self._file, tag, stdin=text)
        if result.status:
            raise refusal(self._file, result)

    def restore(self, blocks: Blocks) -> Steps[Blocks]:
        yield from self._edit(blocks, tag=f"{self._tag},")
        yield from self._warn_if_unheeded()
        return {}

    def _warn_if_unheeded(self) -> Steps[None]:
        allow = os.path.join(os.path.dirname(self._file), "hosts.allow")
        if self._denies and _ADMITS_ALL.search((yield self.command("cat", allow)).out):
            self.owner.warn(f"{allow} admits everyone and is read first; set hostsfile={allow}")
        sshd = self.options.sshdpath
        programs = [sshd, *(f"{folder}/sshd-session" for folder in _SESSION_FOLDERS)]
        if not (yield self.command("grep", "-l", "hosts_access", *programs)).out:
            self.owner.warn(f"{sshd} does not use libwrap; blocks hold only behind tcpd")

    def change(self, changes: Blocks) -> Steps[None]:
        return self._edit(*split(changes))

    def intact(self, witness: str | None) -> Steps[bool]:
        if witness is None:
            return True
        return (yield from self.succeeds("grep", "-Fxq", "-e", self._line(witness), self._file))

    def remove(self) -> Steps[None]:
        return self._edit((), tag=f"{self._tag},")


create = Hosts
