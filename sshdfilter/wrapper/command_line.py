"""sshd's command line, or Dropbear's: the part that is ours, and the part that is passed on."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import NamedTuple

from sshdfilter.core.options import Options
from sshdfilter.errors import UsageFault


class _Dialect(NamedTuple):
    with_value: str
    foreground: str
    stderr: str
    alone: str  # flags with which the server is not a listener, and so runs unwrapped
    test: str = ""
    logfile: str = ""
    quiet: str = ""


_OPENSSH = _Dialect("CEbcfghkopu", "D", "e", "TGVid", test="t", logfile="E", quiet="q")
_DROPBEAR = _Dialect("bcdrpPGTWKIlAUDMQ", "F", "E", "Vhi")


class Invocation(NamedTuple):
    passed: Sequence[str]  # the options, without those about detaching and logging
    foreground: bool
    stderr: bool
    logfile: str | None
    test: bool
    alone: bool


def is_dropbear(options: Options) -> bool:
    return "dropbear" in os.path.basename(options.sshdpath) + options.sshdname


def take_words(arguments: Sequence[str]) -> tuple[dict[str, list[str]], list[str]]:
    """Separates `--config FILE`, `logpid=N` and `logsource=X` from the server's options."""
    ours: dict[str, list[str]] = {}
    rest = []
    words = iter(arguments)
    for word in words:
        name, equals, value = word.partition("=")
        if name == "--config" or (equals and name in ("logpid", "logsource")):
            value = value if equals else next(words, "")
            if not value:
                raise UsageFault(f"{name} needs a value")
            ours.setdefault(name.lstrip("-"), []).append(value)
        else:
            rest.append(word)
    return ours, rest


def parse(arguments: Sequence[str], dropbear: bool) -> Invocation:
    dialect = _DROPBEAR if dropbear else _OPENSSH
    flags: list[tuple[str, ...]] = []
    words = iter(arguments)
    for word in words:
        if word == "--":
            continue
        if not word.startswith("-") or word.startswith("--") or word == "-":
            raise UsageFault(
                f"{word!r} is not an option of sshd; a command comes first, see --help"
            )
        for index, letter in enumerate(word[1:], 2):
            if letter not in dialect.with_value:
                flags.append((letter,))
                continue
            value = word[index:] or next(words, None)
            if value is None:
                raise UsageFault(f"sshd's option -{letter} needs a value; see --help")
            flags.append((letter, value))
            break
    letters = {flag[0] for flag in flags}
    ours = dialect.foreground + dialect.stderr + dialect.logfile + dialect.quiet + dialect.test
    return Invocation(
        passed=[word for f in flags if f[0] not in ours for word in (f"-{f[0]}", *f[1:])],
        foreground=dialect.foreground in letters,
        stderr=dialect.stderr in letters,
        logfile=next((flag[1] for flag in reversed(flags) if flag[0] == dialect.logfile), None),
        test=dialect.test in letters,
        alone=not letters.isdisjoint(dialect.alone),
    )
