"""`sshdfilter completion`: a completion script, made from the commands' own parsers."""

from __future__ import annotations

import argparse

import shtab

from sshdfilter.commands import build_parser

_EXAMPLES = """examples:
  sshdfilter completion bash > /etc/bash_completion.d/sshdfilter
  sshdfilter completion zsh > /usr/local/share/zsh/site-functions/_sshdfilter"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("shell", choices=("bash", "zsh"), help="the shell to complete in")
    parser.epilog = _EXAMPLES


def _mark_files(parser: argparse.ArgumentParser) -> None:
    """Done here, so that no other command has to import shtab."""
    for action in parser._actions:
        if action.metavar == "FILE":
            vars(action)["complete"] = shtab.FILE
        elif isinstance(action.choices, dict):
            for command in action.choices.values():
                _mark_files(command)


def run(arguments: argparse.Namespace) -> int:
    parser = build_parser()
    _mark_files(parser)
    print(shtab.complete(parser, arguments.shell))
    return 0
