"""`connect`: admit or refuse one connection."""

from __future__ import annotations

import argparse

from sshdfilter.connect.call import answer


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("address", metavar="ADDRESS", help="the client's address")
    parser.epilog = """The exit status is 0 to admit the client and 1 to refuse it.

example, for the end of /etc/hosts.deny (--version fails, and so admits,
if Python cannot start):
  sshd: ALL: aclexec exec >/dev/null 2>&1; \\
      /usr/local/bin/sshdfilter connect %a; \\
      test $? = 1 && /usr/local/bin/sshdfilter --version"""


def run(arguments: argparse.Namespace) -> int:
    answer(arguments.address, arguments.config)
