"""Warnings about a rulebook that reads well, but may not do what its author meant."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence

from sshdfilter.addresses import Network, parse_address
from sshdfilter.config.problems import shown
from sshdfilter.core.config import ALL_PORTS, Config, Problem
from sshdfilter.core.network_patterns import may_match_some
from sshdfilter.errors import Fault
from sshdfilter.resources import resource

_PORT = r"(?:[0-9]{1,5}(?:[:-][0-9]{1,5})?|ssh)\b"
# As iptables, nft, ipfw, pf, ipf, ufw and firewall-cmd write them.
_PORT_LIST = re.compile(
    r"(?<![\w-])(?:--dports?|--destination-ports?|dst-port|dport|(?:--)?port|to (?:any|me))"
    rf"""[\s=\\"'{{]{{1,8}}({_PORT}(?:,\s?{_PORT})*)"""
)
_FILES = ("smtp_password_file", "smtp_cafile", "fleet_password_file", "fleet_cafile")
# A pattern that reaches into both of these reaches into every network.
_UNRELATED = ("2001:db8:5c7e:93a4::", "3fff:a61:e0b9:7d25::")
# The lines of the first release's rulebook.
_FIRST_RULES = {
    "3,10m = DEFAULT",
    "3,10m = INVALID",
    "0,10m = DIRTY",
    "0,10m = NOID",
    "20,10m = TRUSTED",
}


def _covers(item: str, port: int) -> bool:
    bounds = re.split("[:-]", item.replace("ssh", "22"))
    return int(bounds[0]) <= port <= int(bounds[-1])


def port_warnings(config: Config, ports: Sequence[int]) -> list[Problem]:
    """For a firewall command that leaves one of sshd's `ports` open. `ports=` overrules them."""
    options = config.options
    command = options.firewalladd if options.firewall == "auto" else ""
    named = [item.strip() for found in _PORT_LIST.findall(command) for item in found.split(",")]
    wanted = options.ports or ports
    missed = [str(port) for port in wanted if not any(_covers(item, port) for item in named)]
    if not named or not missed:
        return []
    message = (
        f"the firewall command blocks port {','.join(dict.fromkeys(named))}, but sshd uses port "
        f"{','.join(missed)}; expected that port in it, or no firewall commands at all"
    )
    return [Problem(config.path, config.option_lines["firewalladd"], message, error=False)]


def _missing(path: str) -> bool:
    """Without root, a file behind a closed folder may well be there."""
    try:
        os.stat(path)
    except PermissionError:
        return False
    except (OSError, ValueError):
        return True
    return False


def _loose_patterns(config: Config) -> Iterator[tuple[int, str]]:
    prefix = config.options.ip6prefix
    networks = [Network.of(address, prefix) for address in _UNRELATED]
    for line in config.addresses:
        pattern, tree, text = line.pattern, line.tree, shown(line.text)
        if not (pattern and tree):
            continue
        if parse_address(line.text[2:-1]):
            yield line.line, f"{text} matches any address that holds this text; expected no quotes"
        elif (
            line.exempt and prefix < 128 and all(may_match_some(pattern, tree, n) for n in networks)
        ):
            why = f"might match in any /{prefix}, so IPv6 is counted address by address"
            yield line.line, f"{text} {why}; expected a network, or ^ and a fixed start"


def _doubts(config: Config) -> Iterator[tuple[int, str]]:
    # Imported here, since the daemon wants `port_warnings` alone.
    from sshdfilter.config.unreachable_rules import dead_rules

    options, lines = config.options, config.option_lines
    policies = (config.user_lines, config.addresses, config.mail, config.log_patterns)
    if not (lines or any(policies) or config.problems):
        yield 1, "the rulebook is empty, so no one is exempt; expected at least one setting"
    for line, text, why in dead_rules(config):
        yield line, f"{shown(text)} can never match: {why}"
    yield from _loose_patterns(config)
    for pair in config.log_patterns:
        if not pair.anchored:
            yield pair.line, "a client's text could pose as this message; expected \\n or ^ first"
    if options.patterns == "none" and not config.log_patterns:
        yield lines["patterns"], "with patterns=none nothing is recognised; expected SSHDLOG pairs"
    starts_sshd = "STDIN" in options.logsource and "/" in options.sshdpath
    for name in (*_FILES, "sshdpath") if starts_sshd else _FILES:
        if name in lines and (path := getattr(options, name)) and _missing(path):
            yield lines[name], f"{name} {shown(path)} does not exist; expected a file"


def service_problems(config: Config) -> Iterator[Problem]:
    """Packs that misread their own samples, and blocks too wide or void."""
    from sshdfilter.config import service_packs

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


def warnings(config: Config) -> list[Problem]:
    return [Problem(config.path, line, message, error=False) for line, message in _doubts(config)]


def notes(config: Config) -> list[str]:
    """For a rulebook that began as the first release's. Nothing is wrong with it."""
    options, lines = config.options, config.user_lines
    kept = sum(line.text in _FIRST_RULES for line in lines)
    kept += (options.escalate == 4) + (options.escalate_max == 90 * 86400)
    if kept < 2 or any(line.qualifier for line in lines):
        return []
    return [
        "this began as an older shipped rulebook, and works as it did. The new one spares more "
        "mistakes and stops slow guessers, with NOPASSWORD, BAIT, NAMES and NETWORK lines and "
        f"max_pending: compare {resource('etc', 'sshdfilterrc')}, and see sshdfilterrc(5)"
    ]
