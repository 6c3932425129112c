"""Reads `services=` and SECTION SERVICE, and gives each service a rulebook of its own.

A service has its own chain, and with it its own counts, trust, state file and command socket. So
nothing that happens to one service can reach SSH or another.
"""

from __future__ import annotations

import os
import re
from binascii import crc32
from collections.abc import Iterable, Iterator
from contextlib import suppress
from glob import glob

from sshdfilter.config import policies, service_packs, values
from sshdfilter.config.lines import Line, Sections, assignment, value_of
from sshdfilter.config.problems import Problems, unexpected
from sshdfilter.core.config import ALL_PORTS, AUTO, SSH, Config, Problem, ServiceSection
from sshdfilter.core.options import JOURNAL, STANDARD_INPUT, WRAPPER
from sshdfilter.core.rulebook import UserLine, UserPolicy
from sshdfilter.core.service_pack import LOGIN, ServicePack
from sshdfilter.errors import Fault
from sshdfilter.system.listeners import Listener, Listeners
from sshdfilter.system.locks import run_path
from sshdfilter.text import show_duration

_LONGEST_CHAIN = 20
_HOUR = 3600
_SSH_SERVERS = ("sshd", "dropbear")
_SYSLOG_DAEMONS = ("rsyslogd", "syslog-ng", "syslogd", "metalog")
_SYSLOG_FILE = re.compile(r"/var/log/(?:(?:mail|auth|daemon)(?:\.?log)?|syslog|messages|secure)")


def read(config: Config, sections: Sections, problems: Problems, options_only: bool) -> Config:
    """Only the services that are named, and as if none listened. `as_found` completes that."""
    listed = [name for name in config.options.services if name not in (AUTO, SSH, "sshd")]
    lines = dict.fromkeys(listed, config.option_lines.get("services", 0)) | sections.services
    found: dict[str, ServiceSection | None] = {}
    packs = {}
    for name, number in lines.items():
        own = Problems(problems.path, problems.stalls)
        try:
            packs[name] = service_packs.load(name)
        except Fault as fault:
            own.error(number, fault)
        section = _section(sections.lines(f"SERVICE {name}"), own, problems)
        for problem in own.in_order():
            problems.add(problem._replace(contained=problem.error))
        # Commands must still find the service that a refused reload has left running.
        faulty = any(problem.error for problem in own.in_order()) and not options_only
        found[name] = None if faulty else section
    config = config._replace(sections=found, problems=problems.in_order())
    named = {
        name: _derived(config, packs[name], section, Listeners(look=False))
        for name, section in found.items()
        if section is not None and name in packs
    }
    return config._replace(services=named)


def _section(lines: Iterable[Line], problems: Problems, whole: Problems) -> ServiceSection:
    section, rules = ServiceSection(), []
    for line in lines:
        if line.text[0] in "+-":
            # It may be an exemption under a lost header, so it is not contained.
            expected = "an option or a USERPOLICY line; addresses go in SECTION IPPOLICY"
            whole.error(line.number, unexpected("bad SERVICE line", line.text, expected))
        elif option := assignment(line.text):
            try:
                section = _with_option(section, option[0], value_of(option[1]).text, problems)
            except ValueError as fault:
                problems.error(line.number, fault)
        else:
            rules.append(line)
    return section._replace(user_lines=policies.read_users(rules, problems))


def _with_option(
    section: ServiceSection, name: str, text: str, problems: Problems
) -> ServiceSection:
    checks, text = values.checks(problems), text.strip()
    try:
        if name == "logsource":
            (source,) = checks["sources"](text)
            if source in (WRAPPER, STANDARD_INPUT):
                raise ValueError("journal, or the path of a file or FIFO")
            return section._replace(logsource=[*dict.fromkeys([*section.logsource, source])])
        if name == "logpid":
            return section._replace(logpid=checks["pid_or_file"](text))
        if name == "ports":
            every = text.lower() == "all"
            return section._replace(ports=[ALL_PORTS] if every else checks["ports"](text))
    except ValueError as expected:
        raise unexpected(f"bad {name}", text, str(expected)) from None
    raise unexpected("unknown option of a service", name, "logsource, ports or logpid")


def as_found(config: Config) -> Config:
    """With `services` as the host has them now: which listen, where, and which logs exist."""
    listeners, services = Listeners(), {}
    for name in service_packs.names() if AUTO in config.options.services else config.sections:
        with suppress(Fault):
            known = config.services.get(name)
            pack = (known and known.pack) or service_packs.load(name)
            listening = listening_of(pack, listeners)
            # A server that is only restarting stays guarded.
            guarded = os.path.exists(run_path("sock", chain_of(config, name)))
            section = config.sections.get(name, ServiceSection() if listening or guarded else None)
            if section is not None:
                services[name] = _derived(config, pack, section, listeners)
    return config._replace(services=services)


def config_of(config: Config, name: str) -> Config:
    """For a service that is off. Raises Fault."""
    pack, section = service_packs.load(name), config.sections.get(name, ServiceSection())
    if section is None:
        raise Fault(f"SECTION SERVICE {name} of {config.path} has errors; see sshdfilter check")
    return _derived(config, pack, section, Listeners())


def listening_of(pack: ServicePack, listeners: Listeners) -> set[Listener]:
    # A server's DNS queries look like UDP listeners too.
    held = listeners.of(pack.runs_as, pack.users)
    return {each for each in held if pack.udp_ports or not each.udp}


def doubts(config: Config) -> Iterator[Problem]:
    """For `check`: packs that misread their own samples, and blocks too wide or void."""
    for name in service_packs.names():
        try:
            pack = service_packs.load(name)
        except Fault as fault:
            if name not in config.sections:
                yield Problem(config.path, 0, str(fault), error=False)
            continue
        if name in config.services or pack.path.startswith(service_packs.OWN_FOLDER):
            for message in service_packs.sample_faults(pack):
                yield Problem(config.path, 0, message, contained=True)
    for name, service in config.services.items():
        if ALL_PORTS in service.options.ports:
            message = f"with ports=all, a block for {name} closes SSH to that address too"
            yield Problem(config.path, 0, message, error=False)
        if service.options.firewall == "hosts":
            message = f"firewall=hosts cannot block {name}'s ports; use firewall=nftables"
            yield Problem(config.path, 0, message, contained=True)


def chain_of(config: Config, name: str) -> str:
    chain = f"{config.options.chain}-{name}"
    if len(chain) <= _LONGEST_CHAIN:
        return chain
    return f"{chain[: _LONGEST_CHAIN - 9]}-{crc32(chain.encode()):08x}"


def _derived(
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
