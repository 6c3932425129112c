"""What sshd is set to do, and which of its settings get in a wrapper's way."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from sshdfilter.errors import UsageFault
from sshdfilter.system.jobs import Command, Result, run
from sshdfilter.system.loop import Loop
from sshdfilter.wrapper import key_commands
from sshdfilter.wrapper.command_line import parse

PATIENCE = 5
LEVELS = ("QUIET", "FATAL", "ERROR", "INFO", "VERBOSE", "DEBUG1", "DEBUG2", "DEBUG3")
INFO_LEVEL = LEVELS.index("INFO")
_OTHER_NAMES = {"SILENT": "QUIET", "DEBUG": "DEBUG1"}
_LINE = re.compile(r"\s*(\w+)[\s=]+(.*?)\s*")
_DEEPEST_INCLUDE = 16
_NO_DUMP = (
    "`sshd -T` failed, so a password counts only if sshd reports it, and max_pending sets no "
    "bound; reload once it works"
)

Version = tuple[int, int]


class Line(NamedTuple):
    """A setting in sshd_config."""

    place: str
    key: str  # in small letters
    value: str
    match: str  # the criteria of its Match block, or empty outside one


class Settings(NamedTuple):
    version: Version = (0, 0)
    values: dict[str, str] = {}  # noqa: RUF012  from `sshd -T`; empty if that failed
    lines: Sequence[Line] = ()
    source: tuple[str, str] | None = None  # the file of those, and the folder of its Includes

    def edited(self) -> bool:
        """Whether the files now hold other settings."""
        now = lines_in(*self.source) if self.source else self.lines
        return [line[1:] for line in now] != [line[1:] for line in self.lines]

    @property
    def level(self) -> int:
        return _level(self.values.get("loglevel", ""))

    @property
    def can_announce(self) -> bool:
        """Whether sshd has LogVerbose."""
        return bool(self.values) and self.version >= (8, 5)

    @property
    def penalties(self) -> bool:
        return self.values.get("persourcepenalties", "no") != "no"

    def _in_match(self, key: str) -> list[Line]:
        return [line for line in self.lines if line.match and line.key == key]

    @property
    def quiet_matches(self) -> list[Line]:
        return [line for line in self._in_match("loglevel") if _level(line.value) < INFO_LEVEL]

    @property
    def keeps_announcing(self) -> bool:
        """Whether the wrapper's LogVerbose holds for every connection."""
        return self.can_announce and not self._in_match("logverbose")

    def faults(self) -> list[str]:
        """What hides guesses from the wrapper."""
        return [
            f"{line.place}: LogLevel {line.value} in a Match block hides guesses; make it INFO"
            for line in ([] if self.keeps_announcing else self.quiet_matches)
        ]

    def warnings(self) -> list[str]:
        found = [
            f"{line.place}: LogLevel {line.value} in a Match block hides wrong keys; passwords "
            "and logins there are logged and counted all the same"
            for line in ([] if self.faults() else self.quiet_matches)
        ]
        found += [
            f"{line.place}: LogVerbose in a Match block replaces the wrapper's own, so there a "
            "password counts only if sshd reports it"
            for line in self._in_match("logverbose")
        ]
        found += [
            f"{line.place}: a user can take sshd's stderr from a command that runs as that user, "
            "and so read the log or hide guesses; give the command an account of its own"
            for line in self.lines
            if line.key.endswith("commanduser") and "%u" in line.value
        ]
        if self.version >= (8, 5) and not self.values:
            found.append(_NO_DUMP)
        if (0, 0) < self.version < (8, 5) and self.level <= INFO_LEVEL:
            found.append(
                "this sshd does not announce its connections, so max_pending sets no bound; "
                "set LogLevel VERBOSE"
            )
        return found + self.hazards()

    def hazards(self) -> list[str]:
        """Why a login that a plain sshd allows could fail under the wrapper."""
        found = []
        for key, name in key_commands.NAMES.items():
            harm = "so its stderr is a socket, and it fails if it opens /dev/stderr"
            out_of_reach = [
                line for line in self.lines if line.key == key and (line.match or not self.values)
            ]
            for line in out_of_reach:
                if key_commands.needs_wrapping(line.value):
                    where = "in a Match block" if line.match else "when `sshd -T` fails"
                    found.append(
                        f"{line.place}: the wrapper cannot reach an {name} {where}, {harm}; "
                        f"write it as {key_commands.BY_HAND}"
                    )
            lacking = key_commands.needs_wrapping(self.values.get(key, "none"))
            if lacking and (tool := key_commands.missing_tool()):
                found.append(f"without {tool} the wrapper cannot start the {name}, {harm}")
        return found


def _level(name: str) -> int:
    word = (name.replace('"', " ").upper().split() or [""])[0]
    word = _OTHER_NAMES.get(word, word)
    return LEVELS.index(word) if word in LEVELS else INFO_LEVEL


def command(argv: Sequence[str], *flags: str) -> Command:
    return Command([argv[0], *flags, *argv[1:]], env=os.environ)


def version_of(path: str, loop: Loop | None = None) -> Version | None:
    """None for a server that is not OpenSSH."""
    said = run(Command([path, "-V"]), PATIENCE, loop)
    found = re.search(r"OpenSSH_(\d+)\.(\d+)", said.out + said.err)
    return found and (int(found[1]), int(found[2]))


def from_dump(argv: Sequence[str], version: Version, dump: Result) -> Settings:
    """`dump` is of `sshd -T`, which leaves the Match blocks out."""
    values: dict[str, str] = {}
    for line in [] if dump.status else filter(None, dump.out.split("\n")):
        key, _, value = line.partition(" ")
        key = key.lower()
        values[key] = f"{values[key]} {value}" if key in values else value
    default = _default_file(argv[0])
    given = [os.path.abspath(path) for flag, path in zip(argv, argv[1:]) if flag == "-f"]
    source = [default, *given][-1], os.path.dirname(default)
    return Settings(version, values, list(lines_in(*source)), source)


def read(argv: Sequence[str], loop: Loop | None = None) -> Settings:
    """Runs sshd twice. `argv` is its path and its options."""
    version = version_of(argv[0], loop)
    if version is None:
        return Settings()
    return from_dump(argv, version, run(command(argv, "-T"), PATIENCE, loop))


def read_as_given(argv: Sequence[str]) -> Settings:
    """As `read`, of a command line that may also tell sshd how to detach and where to log."""

    if "dropbear" in os.path.basename(argv[0]):
        return Settings()
    try:
        return read([argv[0], *parse(argv[1:], dropbear=False).passed])
    except UsageFault:
        return Settings()


def problems_as_wrapper(argv: Sequence[str]) -> list[str]:
    """The hazards, and the settings that would hide something from the wrapper."""
    settings = read_as_given(argv)
    # Here that proves nothing: it needs root, and folders that the service makes when it starts.
    return [each for each in settings.faults() + settings.warnings() if each != _NO_DUMP]


def _default_file(sshd: str) -> str:
    prefix = os.path.dirname(os.path.dirname(sshd))
    own = [] if prefix in ("/", "/usr") else [f"{prefix}/etc/ssh", f"{prefix}/etc"]
    paths = [f"{folder}/sshd_config" for folder in (*own, "/etc/ssh", "/usr/etc/ssh")]
    return next(filter(os.path.exists, paths), paths[0])


def lines_in(path: str, folder: str, match: str = "", depth: int = 0) -> Iterator[Line]:
    """The settings of a file and of those that it includes, relative to `folder`."""
    text = ""
    with suppress(OSError), open(path, encoding="utf-8", errors="replace") as file:
        text = file.read()
    for number, line in enumerate(text.split("\n"), 1):
        if not (found := _LINE.fullmatch(line)):
            continue
        key, value = found[1].lower(), found[2]
        if key == "match":
            # Until the file ends: `Match all` too overrides the command line.
            match = value or "all"
        elif key != "include":
            yield Line(f"{path}:{number}", key, value, match)
        elif depth < _DEEPEST_INCLUDE:
            from glob import glob

            for quoted, bare in re.findall(r'"([^"]*)"|(\S+)', value.partition(" #")[0]):
                for included in sorted(glob(os.path.join(folder, quoted or bare))):
                    yield from lines_in(included, folder, match, depth + 1)
