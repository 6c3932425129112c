"""Reads IPPOLICY and the list files that it names."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable

from sshdfilter.addresses import Network, parse_address, parse_network
from sshdfilter.config import files, patterns
from sshdfilter.config.lines import Line, active_lines, value_of
from sshdfilter.config.problems import Problems, shown, unexpected
from sshdfilter.core.config import Problem
from sshdfilter.core.rulebook import KEYWORDS, AddressLine

MOST_LISTED = 1_000_000

# The last label starts with a letter, so that a mistyped address never passes for a name.
_HOST_NAME = re.compile(r"(?:[a-z0-9_][a-z0-9_-]{0,62}\.)*[a-z][a-z0-9-]{0,62}\.?")
_ONE_ADDRESS = re.compile(r"\^((?:[0-9a-f:]|\\\.)+)\$")
_ENTRY = "an address, a network such as 192.0.2.0/24 or a host name"


def _host_name(text: str) -> str | None:
    name = text.lower()
    if len(name) > 254 or text.upper() in KEYWORDS or re.match(r"[0-9]+\.[0-9]+\.\w+\.\w+$", name):
        return None
    return name if _HOST_NAME.fullmatch(name) else None


def _entries(text: str, fault: str, expected: str) -> tuple[list[Network], list[str]]:
    """One or more, with spaces or commas between them, as in fail2ban's `ignoreip`."""
    networks, names = [], []
    words = text.replace(",", " ").split() or [text]
    for word in words:
        if word.startswith("255.") and word != words[0]:
            raise unexpected(fault, text, "a / before the mask, as in 192.0.2.0/255.255.255.0")
        if network := parse_network(word):
            networks.append(network)
        elif not (name := _host_name(word)):
            raise unexpected(fault, word, expected)
        elif words[1:] and "." not in name and name != "localhost":
            # A remark is not to be looked up as a host.
            raise unexpected(fault, text, "a # before a remark, or a host's full name")
        else:
            names.append(name)
    return networks, names


def unmapped(written: str) -> str:
    """Files that kept IPv4 addresses in their mapped form must go on matching them."""
    return re.sub(r"^\^?::ffff:(?=[0-9])", "^", written)


def _with_pattern(rule: AddressLine, written: str, stalls: list[str]) -> AddressLine:
    # Generated rulebooks hold one address a line by the thousand; as networks they cost no time.
    if found := _ONE_ADDRESS.fullmatch(written):
        address = found[1].replace("\\", "")
        if parse_address(address) == address:
            return rule._replace(networks=(Network.of(address),))
    tree = patterns.tree_of(written)
    pattern = patterns.compile_tree(
        tree, written, stalls, patterns.LONGEST_ADDRESS, doubt=rule.exempt
    )
    return rule._replace(pattern=pattern, tree=tree)


def _changed_at(path: str) -> float:
    try:
        return os.path.getmtime(path)
    except OSError:
        return 0


def edited_lists(lines: Iterable[AddressLine]) -> list[str]:
    """By their times of change, since they may be too long to read again for each `status`."""
    read = dict(line.file for line in lines if line.file)
    return [path for path, changed in read.items() if _changed_at(path) != changed]


class _Reader:
    def __init__(self, problems: Problems) -> None:
        self._problems = problems
        self._listed = 0

    def line(self, number: int, text: str) -> AddressLine:
        sign = text[0]
        if sign not in "+-":
            raise unexpected("bad IPPOLICY line", text, "+ (never block) or - (block) first")
        value = value_of(text[1:])
        rule = AddressLine(number, f"{sign}{value}", sign == "+")
        if value.quote or value.text.startswith("^"):
            if not value.text or "'" in value.text or '"' in value.text:
                raise unexpected("bad pattern", str(value), "one pattern, in one pair of quotes")
            return _with_pattern(rule, unmapped(value.text), self._problems.stalls)
        if value.text.startswith(("/", "./", "../")):
            return self._list(rule, files.beside(self._problems.path, value.text))
        networks, names = _entries(
            value.text, "bad address", f"{_ENTRY}, a /list/file or a quoted pattern"
        )
        return rule._replace(networks=tuple(networks), names=tuple(names))

    def _list(self, rule: AddressLine, path: str) -> AddressLine:
        too_many = ValueError(f"the list files hold more than the limit of {MOST_LISTED} entries")
        if self._listed > MOST_LISTED:
            raise too_many
        rule = rule._replace(file=(path, _changed_at(path)))
        try:
            text = files.read_list(path, self._problems)
        except ValueError as fault:
            raise ValueError(f"cannot read the list file {shown(path)}: {fault}") from None
        networks: list[Network] = []
        names: list[str] = []
        for line in active_lines(text):
            if self._problems.hopeless:
                break
            self._listed += 1
            if self._listed > MOST_LISTED:
                raise too_many
            entry = line.text.partition("#")[0].rstrip()
            if network := parse_network(entry):
                networks.append(network)
                continue
            try:
                more_networks, more_names = _entries(entry, "bad entry", _ENTRY)
            except ValueError as fault:
                self._problems.add(Problem(path, line.number, str(fault)))
            else:
                networks += more_networks
                names += more_names
                self._listed += len(more_networks) + len(more_names) - 1
        return rule._replace(networks=networks, names=names)


def read_addresses(lines: Iterable[Line], problems: Problems) -> list[AddressLine]:
    reader = _Reader(problems)
    rules = []
    for line in lines:
        try:
            rules.append(reader.line(*line))
        except ValueError as fault:
            problems.error(line.number, fault)
    return rules
