"""From the command line to a running daemon."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from typing import NoReturn

from sshdfilter import config as rulebooks
from sshdfilter.core.config import Config, Problem
from sshdfilter.core.options import JOURNAL, STANDARD_INPUT, WRAPPER
from sshdfilter.daemon.instance import Instance
from sshdfilter.daemon.lifecycle import Daemon
from sshdfilter.errors import Fault, UsageFault
from sshdfilter.system.jobs import which
from sshdfilter.wrapper import command_line
from sshdfilter.wrapper.listener import inherited_sockets


def _overridden(config: Config, words: dict[str, list[str]]) -> Config:
    options = config.options
    for value in words.get("logpid", ()):
        digits = value.removeprefix("-").isdecimal()
        if not digits and "/" not in value:
            raise UsageFault(f"logpid={value}: expected a pid or the path of a pid file")
        options = options._replace(logpid=max(0, int(value)) if digits else os.path.abspath(value))
    if named := words.get("logsource"):
        special = (WRAPPER, STANDARD_INPUT, JOURNAL)
        named = [
            name if name.partition(":")[0] in special else os.path.abspath(name) for name in named
        ]
        others = [name for name in options.logsource if name != WRAPPER]
        options = options._replace(logsource=list(dict.fromkeys(named + others)))
    if _only_services(config._replace(options=options)):
        options = options._replace(logsource=[])
    return config._replace(options=options)


def _only_services(config: Config) -> bool:
    """Whether the rulebook is for other services, on a host that has no sshd."""
    options = config.options
    if not (options.services or config.sections) or options.logsource != [WRAPPER]:
        return False
    return "sshdpath" not in config.option_lines and which(options.sshdpath) is None


def _load(path: str) -> Config:
    try:
        # sshd starts first. The other services are looked for once it is guarded.
        return rulebooks.load(path, survey=False)
    except Exception as error:  # sshd must start all the same
        fault = Problem(path, 0, f"internal error while reading it: {error!r:.300}", True)
        try:
            config = rulebooks.load(path, options_only=True, survey=False)
        except Exception:
            config = rulebooks.parse("", path)
        return config._replace(problems=[fault])


def _sshd(config: Config) -> str:
    path: str = config.options.sshdpath
    found = which(path)
    if found is None:
        raise Fault(f"there is no sshd at {path}; install openssh-server, or set sshdpath")
    return found


def _become(argv: list[str]) -> NoReturn:
    from sshdfilter.system.processes import reset_signals

    sys.stdout.flush()
    reset_signals()
    try:
        os.execv(argv[0], argv)
    except OSError as error:
        raise Fault(f"cannot run {argv[0]}: {error.strerror}") from error


def _test(config: Config, arguments: list[str], ours: int) -> int:
    """`-t` checks both configurations."""
    if WRAPPER not in config.options.logsource:
        return ours
    sys.stdout.flush()
    sshd = _sshd(config)
    return os.spawnv(os.P_WAIT, sshd, [sshd, *arguments]) or ours


def _fill_standard_descriptors() -> None:
    """An init script may close them, and a socket of ours would then be taken for one."""
    while (fd := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(fd)


def start(arguments: list[str], check: Callable[[Config], int]) -> int:
    """`check` reports on a rulebook, and gives the exit status."""
    sockets = inherited_sockets()
    _fill_standard_descriptors()
    words, rest = command_line.take_words(arguments)
    path = words["config"][-1] if "config" in words else None

    def read() -> Config:
        return _overridden(_load(os.path.abspath(path or rulebooks.default_path())), words)

    config = read()
    invocation = command_line.parse(rest, command_line.is_dropbear(config.options))
    if invocation.alone:
        _become([_sshd(config), *rest])
    if invocation.test:
        return _test(config, rest, check(config))
    if os.geteuid():
        raise Fault("only root can run sshd and change the firewall; run this with sudo")
    sshd = _sshd(config) if WRAPPER in config.options.logsource else None
    instance = Instance(config.options.chain)
    if not invocation.foreground and STANDARD_INPUT not in config.options.logsource:
        instance.detach(keep_stderr=invocation.stderr)
    try:
        instance.write_pid()
        return Daemon(instance, config, read, invocation, sshd, sockets).run()
    finally:
        instance.close()
