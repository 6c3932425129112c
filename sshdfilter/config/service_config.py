"""Gives a service a rulebook of its own, from its pack, its section and what the host shows.

A service has its own chain, and with it its own counts, trust, state file and command socket. So
nothing that happens to one service can reach SSH or another.
"""

from __future__ import annotations

import os
import re
from binascii import crc32
from glob import glob

from sshdfilter.core.config import ALL_PORTS, Config, ServiceSection
from sshdfilter.core.options import JOURNAL
from sshdfilter.core.rulebook import UserLine, UserPolicy
from sshdfilter.core.service_pack import LOGIN, ServicePack
from sshdfilter.system.listeners import Listener, Listeners
from sshdfilter.text import show_duration

_LONGEST_CHAIN = 20
_HOUR = 3600
_SSH_SERVERS = ("sshd", "dropbear")
_SYSLOG_DAEMONS = ("rsyslogd", "syslog-ng", "syslogd", "metalog")
_SYSLOG_FILE = re.compile(r"/var/log/(?:(?:mail|auth|daemon)(?:\.?log)?|syslog|messages|secure)")


def listening_of(pack: ServicePack, listeners: Listeners) -> set[Listener]:
    # A server's DNS queries look like UDP listeners too.
    held = listeners.of(pack.runs_as, pack.users)
    return {each for each in held if pack.udp_ports or not each.udp}


def chain_of(config: Config, name: str) -> str:
    chain = f"{config.options.chain}-{name}"
    if len(chain) <= _LONGEST_CHAIN:
        return chain
    return f"{chain[: _LONGEST_CHAIN - 9]}-{crc32(chain.encode()):08x}"


def derive(
    config: Config, pack: ServicePack, section: ServiceSection, listeners: Listeners
) -> Config:
    tcp, udp = list(pack.ports), list(pack.udp_ports)
    if section.ports:
        # All of UDP would include the answers to this host's own DNS queries.
        tcp = list(section.ports)
        udp = tcp if udp and ALL_PORTS not in tcp else udp
    elif listening := listening_of(pack, listeners):
        tcp, udp = (sorted({x.port for x in listening if x.udp == kind}) for kind in (False, True))
    elif taken := {x.port for x in listeners.of(lambda name, _: name in _SSH_SERVERS, ())}:
        # sshd is often put on 443. The pack's ports are a guess, and must not cost anyone SSH.
        tcp = [port for port in tcp if port not in taken] or tcp
    options = config.options._replace(
        chain=chain_of(config, pack.name),
        logsource=list(section.logsource) or _usual_logs(pack, listeners),
        logpid=section.logpid,
        # Never empty, which would mean sshd's.
        ports=sorted({*tcp, *udp}),
        # The file's own commands name sshd's port.
        firewalladd="",
        firewalldel="",
        max_pending=0,
        resolve_hostnames=False,
        services=[],
    )
    if not section.user_lines and all(each.role != LOGIN for each in pack.patterns):
        # No typo is ever forgiven here, so an office's would add up to months.
        options = options._replace(
            escalate_max=min(options.escalate_max, _HOUR),
            remember=min(options.remember, 24 * _HOUR),
            chances_after_block=None,
        )
    lines = _user_lines(config, section)
    users = UserPolicy(lines, options.sanitise, options.maxchances, options.maxblocktime)
    problems = [x for x in config.problems if x.error and not x.contained]
    return config._replace(
        options=options,
        users=users,
        user_lines=lines,
        log_patterns=(),
        problems=problems,
        sections={},
        services={},
        pack=pack,
        tcp_ports=tcp,
        udp_ports=udp,
    )


def _user_lines(config: Config, section: ServiceSection) -> list[UserLine]:
    """A section's lines take the place of USERPOLICY's. Trust stays, unless they say otherwise."""
    inherited = list(map(_for_retrying_clients, config.user_lines))
    if not section.user_lines:
        return inherited
    return [*section.user_lines, *(x for x in inherited if x.subject == "TRUSTED")]


def _for_retrying_clients(line: UserLine) -> UserLine:
    """A phone repeats its old password for days, and would use up any count that lasts as long.

    A fixed line's count starts afresh after each block, so a guesser is no faster for this.
    """
    if line.subject != "TRUSTED" or not (line.fixed and line.window and line.seconds):
        return line
    window = min(line.window, line.seconds)
    text = re.sub("/[^,]*", f"/{show_duration(window)}", line.text, count=1)
    return line._replace(window=window, text=text)


def existing_logs(pack: ServicePack) -> list[str]:
    paths = (path for pattern in pack.logs for path in sorted(glob(pattern)))
    return list({os.path.realpath(path): path for path in paths if os.path.isfile(path)}.values())


def _usual_logs(pack: ServicePack, listeners: Listeners) -> list[str]:
    logs = existing_logs(pack)
    if listeners.runs("systemd-journal") and not listeners.runs(*_SYSLOG_DAEMONS):
        # An upgrade may have removed syslog and left its files, which would then stay silent.
        return [*dict.fromkeys(JOURNAL if _SYSLOG_FILE.fullmatch(x) else x for x in logs)] or [
            JOURNAL
        ]
    return logs or [JOURNAL]
