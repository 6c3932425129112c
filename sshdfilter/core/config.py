"""What reading a rulebook gives."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from sshdfilter.core.options import Options
from sshdfilter.core.rulebook import AddressLine, MailLine, UserLine, UserPolicy
from sshdfilter.text import escape

if TYPE_CHECKING:
    from sshdfilter.core.service_pack import ServicePack

SSH = "ssh"  # the service that the rulebook itself is about
AUTO = "auto"  # in `services=`
ALL_PORTS = 0

_NONE: Mapping[str, Any] = MappingProxyType({})


class Problem(NamedTuple):
    path: str
    line: int  # 0 for the file as a whole
    message: str  # the value, and what was expected
    error: bool = True  # else a warning
    contained: bool = False  # an error that spoils one feature and leaves the policies whole

    def __str__(self) -> str:
        place = f"{self.path}:{self.line}" if self.line else self.path
        return escape(f"{place}: {'' if self.error else 'warning: '}{self.message}")


class Searcher(Protocol):
    def search(self, text: str, /) -> re.Match[str] | None: ...


class MapItem(NamedTuple):
    """One value of an SSHDLOG map: `$N`, `$pid2ip{$N}`, or with no group a literal."""

    group: int | None
    literal: str = ""
    by_pid: bool = False


class LogPattern(NamedTuple):
    """An SSHDLOG pair, searched in the last `records` records, each with `\\n` before it.

    A pattern of the older kind, which starts with `^`, has `bare` set and sees the record alone.
    """

    line: int
    key: str  # invalid, failed_valid, accepted_user, no_id_string, quit, pid_2_ip or pid_exit
    pattern: Searcher
    items: Sequence[MapItem]
    records: int = 1
    bare: bool = False
    anchored: bool = True  # a match must begin where a record does


class ServiceSection(NamedTuple):
    """What a rulebook says of one service. What it leaves out is empty."""

    logsource: Sequence[str] = ()
    logpid: int | str = 0
    ports: Sequence[int] = ()
    user_lines: Sequence[UserLine] = ()


class Config(NamedTuple):
    """A faulty line is left out and a faulty option has its default, so this is always usable."""

    path: str
    options: Options
    users: UserPolicy
    addresses: Sequence[AddressLine]
    mail: Sequence[MailLine]
    log_patterns: Sequence[LogPattern]
    problems: Sequence[Problem]
    user_lines: Sequence[UserLine]  # what `users` was made from
    option_lines: Mapping[str, int]  # where the file sets each option
    stalls: list[str]  # gains a warning whenever one of its patterns runs out of time
    checksum: int = 0  # of the file
    # The services that it names, by `services=` or a section; None for one whose lines have errors.
    sections: Mapping[str, ServiceSection | None] = _NONE
    services: Mapping[str, Config] = _NONE  # of those that are on, each as a rulebook of its own
    # In a service's own Config:
    pack: ServicePack | None = None
    tcp_ports: Sequence[int] = ()
    udp_ports: Sequence[int] = ()

    @property
    def service(self) -> str:
        return self.pack.name if self.pack else SSH

    @property
    def asks_for_services(self) -> bool:
        return bool(self.sections or self.options.services)

    @property
    def broken(self) -> bool:
        """Whether the policies cannot be trusted to block anyone."""
        return any(problem.error and not problem.contained for problem in self.problems)
