"""`sshdfilter completion`: a completion script, made from the commands' own parsers."""

from __future__ import annotations

import argparse

import shtab

from sshdfilter.commands import build_parser

_EXAMPLES = """examples:
  sshdfilter completion bash > /etc/bash_completion.d/sshdfilter
  sshdfilter completion zsh > /usr/local/share/zsh/site-functions/_sshdfilter"""
# Left to itself, zsh describes an ADDRESS, and then only lists the flag that it should complete.
_NOTHING = {"bash": "", "zsh": "( )"}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("shell", choices=("bash", "zsh"), help="the shell to complete in")
    parser.epilog = _EXAMPLES


def _mark(parser: argparse.ArgumentParser) -> None:
    """Done here, so that no other command has to import shtab."""
    for action in parser._actions:
        if action.metavar == "FILE":
            vars(action)["complete"] = shtab.FILE
        elif isinstance(action.choices, dict):
            for command in action.choices.values():
                _mark(command)
        elif not (action.option_strings or action.choices):
            vars(action)["complete"] = _NOTHING


def run(arguments: argparse.Namespace) -> int:
    parser = build_parser()
    _mark(parser)
    print(shtab.complete(parser, arguments.shell))
    return 0
