"""The commands. Each is a module with `configure(parser)` and `run(arguments) -> int`.

Only the module of the command in hand is imported, so that `status` stays quick.
"""

from __future__ import annotations

import argparse
import os
import sys
from importlib import import_module
from types import ModuleType

from sshdfilter import __version__
from sshdfilter.errors import UsageFault

# name: (module, whether it takes --json, summary)
COMMANDS = {
    "check": ("check", True, "report every error and warning in the rulebook"),
    "replay": ("replay", True, "show what the rulebook would have done to a log"),
    "explain": ("explain", True, "show which rule applies to an address, and its history"),
    "status": ("status", True, "show whether protection is working"),
    "reload": ("reload", True, "read the rulebook again, and show the outcome"),
    "list": ("listing", True, "show the current blocks"),
    "block": ("block", True, "block addresses or networks"),
    "ban": ("block", True, "the same as block"),
    "unblock": ("unblock", True, "lift blocks and clear their counts"),
    "unban": ("unblock", True, "the same as unblock"),
    "allow": ("allow", True, "exempt addresses or networks"),
    "disallow": ("disallow", True, "undo allow, and keep the history"),
    "delist": ("delist", True, "delete all records of addresses or networks"),
    "import": ("importing", True, "import blocks from a list or a public feed"),
    "export": ("export", True, "write the blocks as a list"),
    "report": ("report", True, "show totals, top sources and names"),
    "services": ("services", True, "show the other services that can be guarded"),
    "connect": ("connect", False, "admit or refuse one connection, from tcpd or inetd"),
    "selftest": ("selftest", True, "prove on a private sshd that blocking works here"),
    "testalert": ("testalert", True, "send a test alert by every route"),
    "install": ("install", True, "take over sshd's service"),
    "uninstall": ("uninstall", True, "give sshd's service back"),
    "completion": ("completion", False, "print a shell completion script"),
}
# What fail2ban-client's commands are called here.
_ELSEWHERE = {
    "set": "ban, unban, allow or disallow",
    "get": "list or explain",
    "banned": "list",
    "ping": "status",
    "version": "--version",
}

_USAGE = """sshdfilter [--config FILE] [sshd options] [logpid=N]
       sshdfilter COMMAND [--config FILE] ..."""
_ABOUT = """Without a command, sshdfilter starts sshd with the options given, reads its
log live and blocks the addresses that guess passwords."""
_EXAMPLES = """examples:
  sshdfilter -D -e -p 2222             guard an sshd in the foreground
  sshdfilter replay /var/log/auth.log  try the rulebook on an old log
  sshdfilter unblock 192.0.2.9         let an address back in
  sshdfilter block --help              the options of one command"""


def _module(name: str) -> ModuleType:
    return import_module(f"{__name__}.{COMMANDS[name][0]}")


def file_name(text: str) -> str:
    """An unset shell variable must not pass for an option that was left out."""
    if not text:
        raise argparse.ArgumentTypeError("the file's name is empty")
    return text


def build_parser(only: str | None = None) -> argparse.ArgumentParser:
    """The parser, with the options of every command or `only` of one."""
    raw = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(
        "sshdfilter", _USAGE, _ABOUT, _EXAMPLES, formatter_class=raw, allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"sshdfilter {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", prog="sshdfilter")
    for name, (_, reports, summary) in COMMANDS.items():
        command = commands.add_parser(
            name, help=summary, description=summary, formatter_class=raw, allow_abbrev=False
        )
        if only in (None, name):
            command.set_defaults(parser=command)
            command.add_argument(
                "--config", metavar="FILE", type=file_name, help="the rulebook to use"
            )
            if reports:
                command.add_argument("--json", action="store_true", help="print JSON")
            _module(name).configure(command)
    return parser


def parse(words: list[str]) -> argparse.Namespace:
    name = words[0]
    if name not in COMMANDS and name != "--help":
        from difflib import get_close_matches

        meant = [_ELSEWHERE[name]] if name in _ELSEWHERE else get_close_matches(name, COMMANDS, 1)
        guesses = [f"did you mean {each}? " for each in meant]
        raise UsageFault(f"no command {name!r}; {''.join(guesses)}sshdfilter --help lists them")
    arguments, rest = build_parser(name).parse_known_args(words)
    if rest:
        # Takes `block ADDRESS --force TIME`, and answers a stray word with the command's own usage.
        arguments = arguments.parser.parse_intermixed_args(words[1:])
    return arguments


def run(words: list[str]) -> int:
    if sys.stdout is None:  # closed by the caller
        sys.stdout = open(os.devnull, "w")  # noqa: SIM115
    arguments = parse(words)
    return int(_module(words[0]).run(arguments))
