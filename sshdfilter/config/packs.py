"""Reads the message packs in `patterns/`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cache

from configobj import ConfigObj, ConfigObjError

from sshdfilter.core.config import Config
from sshdfilter.core.patterns import Pattern
from sshdfilter.core.recogniser import Recogniser
from sshdfilter.errors import Fault
from sshdfilter.resources import resource

PACKS = ("openssh", "openssh-notices", "openssh-wrapper", "pam", "dropbear")


def sections() -> Iterator[tuple[str, Mapping[str, str]]]:
    """Every pattern as it is written, under its pack's name and its own."""
    for pack in PACKS:
        path = resource("patterns", f"{pack}.ini")
        try:
            read = ConfigObj(
                path, encoding="utf-8", file_error=True, interpolation=False, list_values=False
            )
        except (OSError, ConfigObjError, UnicodeError) as error:
            raise Fault(f"cannot read the pack {path}: {error}; reinstall sshdfilter") from error
        for name, section in read.items():
            yield f"{pack}/{name}", section


@cache
def patterns() -> tuple[Pattern, ...]:
    """Read once, so that a reload does not depend on files that an upgrade may have moved."""
    # A long expression is written over several lines, which join without their indentation.
    return tuple(
        Pattern(
            name,
            section["role"],
            "".join(line.lstrip() for line in section["match"].splitlines()),
            section.get("user"),
            section.get("exists") == "yes",
        )
        for name, section in sections()
    )


def recogniser_for(config: Config, *, resolve: bool = True) -> Recogniser:
    """`resolve` is False for a caller that looks up no names, whatever the rulebook says."""
    return Recogniser(
        patterns(),
        config.log_patterns,
        builtin=config.options.patterns != "none",
        resolve=resolve and bool(config.options.resolve_hostnames),
    )
