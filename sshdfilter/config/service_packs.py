"""Finds and reads the packs of services: the shipped ones, and the administrator's."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Mapping
from typing import Any

from configobj import ConfigObj, ConfigObjError

from sshdfilter.config import files, service_samples
from sshdfilter.config.problems import Problems
from sshdfilter.core.service_pack import (
    GROUPS,
    HEADER_GROUPS,
    ROLES,
    ServicePack,
    ServicePattern,
    field_of,
)
from sshdfilter.errors import Fault
from sshdfilter.resources import resource

OWN_FOLDER = "/etc/sshdfilter.d/services"

_FILE_NAME = re.compile(r"([a-z0-9][a-z0-9-]*)\.ini")
_LISTS = ("processes", "tags", "logs", "users")
_KEYS = ("title", "ports", "udp_ports", *_LISTS, "headers", "tested", "spans", "spans_live")
_PATTERN_KEYS = ("role", "match", "witness", "twice", "advice", "samples", "misses")


def names() -> list[str]:
    return sorted(_paths())


def load(name: str) -> ServicePack:
    """Raises Fault."""
    paths = _paths()
    if name not in paths:
        raise Fault(
            f"no service is named {name!r}; choose from {', '.join(sorted(paths))}, "
            f"or write a pack in {OWN_FOLDER}"
        )
    try:
        return _pack(name, paths[name], _read(paths[name]))
    except ValueError as error:
        raise Fault(f"{paths[name]}: {error}") from None


def sample_faults(pack: ServicePack) -> list[str]:
    """Where the pack misreads its own samples and near misses. Only this keeps them in memory."""
    try:
        written = written_patterns(pack)
    except ValueError as error:
        return [f"{pack.path}: {error}"]
    return [
        f"{pack.path}: {_place(pattern)} {fault}"
        for pattern in pack.patterns
        for fault in service_samples.faults(pack, pattern, written.get(pattern.name, {}))
    ]


def written_patterns(pack: ServicePack) -> dict[str, Mapping[str, str]]:
    """Each pattern's section, by the pattern's name. Raises ValueError."""
    read = _read(pack.path)
    return {f"{pack.name}/{title}": read[title] for title in read.sections}


def _place(pattern: ServicePattern) -> str:
    return f"[{pattern.name.partition('/')[2]}]"


def _paths() -> dict[str, str]:
    paths = {}
    for folder in (resource("patterns", "services"), OWN_FOLDER):
        try:
            entries = os.listdir(folder)
        except OSError:
            continue
        for found in filter(None, map(_FILE_NAME.fullmatch, entries)):
            paths[found[1]] = os.path.join(folder, found[0])
    return paths


def _read(path: str) -> Any:
    lines = files.read_list(path, Problems(path)).split("\n")
    try:
        return ConfigObj(lines, interpolation=False, list_values=False, raise_errors=True)
    except ConfigObjError as error:
        raise ValueError(str(error).rstrip(".")) from None


def _pack(name: str, path: str, read: Any) -> ServicePack:
    _only(read.scalars, _KEYS, "key")
    if not read.get("title"):
        raise ValueError("title is missing; give the server's name")
    ports, udp_ports = _ports(read, "ports"), _ports(read, "udp_ports")
    if not (ports or udp_ports):
        raise ValueError("ports is missing; give the server's usual ports, or udp_ports")
    if not read.sections:
        raise ValueError("there is no pattern; add a [section] with role and match")
    processes, tags, logs, users = (_words(read, key) for key in _LISTS)
    if relative := [log for log in logs if not os.path.isabs(log)]:
        raise ValueError(f"logs: {relative[0]!r} must begin with /")
    headers = tuple(map(_header, service_samples.lines_of(read.get("headers", ""))))
    patterns = tuple(_pattern(name, title, read[title]) for title in read.sections)
    return ServicePack(
        name,
        read["title"],
        path,
        processes,
        ports,
        udp_ports,
        tags,
        logs,
        users,
        read.get("tested", ""),
        headers,
        patterns,
        _span(read, "spans"),
        _span(read, "spans_live"),
    )


def _only(given: Collection[str], known: Collection[str], what: str) -> None:
    for word in given:
        if word not in known:
            raise ValueError(f"unknown {what} {word!r}; expected one of {', '.join(known)}")


def _words(read: Mapping[str, str], key: str) -> tuple[str, ...]:
    return tuple(word.strip("'\"") for word in read.get(key, "").replace(",", " ").split())


def _ports(read: Mapping[str, str], key: str) -> tuple[int, ...]:
    words = _words(read, key)
    for word in words:
        if not (re.fullmatch("[0-9]{1,5}", word) and 0 < int(word) < 65536):
            raise ValueError(f"{key}: {word!r} is not a port from 1 to 65535")
    return tuple(map(int, words))


def _expression(written: str, key: str, flags: int = 0) -> re.Pattern[str]:
    source = "".join(line.lstrip() for line in written.split("\n"))
    try:
        return re.compile(source, re.ASCII | re.DOTALL | flags)
    except (re.error, OverflowError, RecursionError) as error:
        raise ValueError(f"{key} is not a regular expression: {error}") from None


def _span(read: Mapping[str, str], key: str) -> re.Pattern[str] | None:
    return _expression(read[key], key, re.MULTILINE) if read.get(key) else None


def _header(source: str) -> re.Pattern[str]:
    header = _expression(source, "headers")
    given = set(map(field_of, header.groupindex)) - {"pid", "stamp"}
    _only(given, HEADER_GROUPS, "group in headers:")
    if given and not given >= {"month", "day", "clock"}:
        raise ValueError(f"headers: a time needs the groups month, day and clock: {source}")
    return header


def _pattern(pack: str, title: str, section: Any) -> ServicePattern:
    try:
        _only(section, _PATTERN_KEYS, "key")
        for key in ("role", "match"):
            if not section.get(key):
                raise ValueError(f"{key} is missing")
        role = section["role"]
        _only([role], ROLES, "role")
        twice = section.get("twice", "no")
        _only([twice], ("yes", "no"), "value of twice:")
        expression = _expression(section["match"], "match")
        _only(list(map(field_of, expression.groupindex)), GROUPS, "group in match:")
    except ValueError as error:
        raise ValueError(f"[{title}] {error}") from None
    witness = section.get("witness", "")
    advice = " ".join(section.get("advice", "").split())
    return ServicePattern(f"{pack}/{title}", role, expression, witness, twice == "yes", advice)
