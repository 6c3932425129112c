"""Which services are on: reads `services=` and SECTION SERVICE, and finds those of `auto`."""

from __future__ import annotations

import os
from collections.abc import Iterable
from contextlib import suppress

from sshdfilter.config import policies, service_packs, values
from sshdfilter.config.lines import Line, Sections, assignment, value_of
from sshdfilter.config.problems import Problems, unexpected
from sshdfilter.config.service_config import chain_of, derive, listening_of
from sshdfilter.core.config import ALL_PORTS, AUTO, SSH, Config, ServiceSection
from sshdfilter.core.options import STANDARD_INPUT, WRAPPER
from sshdfilter.errors import Fault
from sshdfilter.system.listeners import Listeners
from sshdfilter.system.locks import run_path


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
        name: derive(config, packs[name], section, Listeners(look=False))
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
                services[name] = derive(config, pack, section, listeners)
    return config._replace(services=services)


def config_of(config: Config, name: str) -> Config:
    """For a service that is off. Raises Fault."""
    pack, section = service_packs.load(name), config.sections.get(name, ServiceSection())
    if section is None:
        raise Fault(f"SECTION SERVICE {name} of {config.path} has errors; see sshdfilter check")
    return derive(config, pack, section, Listeners())
