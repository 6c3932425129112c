"""`install`: hands sshd's service to the filter."""

from __future__ import annotations

import argparse
import os
from contextlib import nullcontext

from sshdfilter.commands.common import columns
from sshdfilter.errors import Fault
from sshdfilter.install import change, dialogue, endpoints
from sshdfilter.install.plan import Plan, make


def configure(parser: argparse.ArgumentParser) -> None:
    dialogue.add_flags(parser)
    parser.add_argument(
        "--standalone", action="store_true", help="leave sshd's service alone, and follow its log"
    )
    parser.epilog = """Open sessions stay. Unless sshd answers afterwards, all is put back.

examples:
  sshdfilter install --dry-run
  sshdfilter install
  sshdfilter install --standalone --yes"""


def _steps(plan: Plan) -> list[str]:
    steps = []
    for path, file in plan.changes().items():
        if path in plan.record.lines:
            steps.append(f"add a line to {path}")
        elif file.link:
            steps.append(f"link {path} to {file.text}")
        else:
            steps.append(f"{'replace' if os.path.lexists(path) else 'write'} {path}")
    steps += [f"exempt {address}, where this session comes from" for address in plan.addresses]
    steps += dialogue.running(plan.record.start)
    where = f" at {endpoints.show(plan.listeners)}" if plan.listeners else ""
    return [*steps, f"check that sshd answers{where}, or else put everything back"]


def _install(arguments: argparse.Namespace) -> int:
    plan = make(arguments.config, arguments.standalone)
    dialogue.say(*columns(plan.facts), "")
    if plan.old and not plan.changes() and not change.trouble(plan.config):
        dialogue.say("sshdfilter is already installed, and protecting: there is nothing to do.")
        return 0
    warnings = plan.warnings
    if not plan.addresses:
        warnings.append("this is no SSH session, so no address is exempted; see sshdfilter allow")
    dialogue.show_plan(_steps(plan), warnings)
    obstacles = plan.obstacles
    if not plan.old and change.daemon_runs(plan.config):
        obstacles.append(f"a filter already runs on chain {plan.config.options.chain}; stop it")
    if not plan.init_runs and not arguments.dry_run:
        obstacles.append("no init system is running; run sshdfilter itself where you run sshd")
    if obstacles:
        raise Fault("\n".join([*obstacles, "nothing was changed"]))
    if dialogue.agreed(arguments):
        change.see_it_through()
        listeners = change.install(plan)
        dialogue.say(
            "sshdfilter is installed, and protecting.",
            *([f"sshd answers at {endpoints.show(listeners)}."] if listeners else []),
            "Try a new login before you leave this one. `sshdfilter uninstall` undoes it.",
        )
    return 0


def run(arguments: argparse.Namespace) -> int:
    with nullcontext() if arguments.dry_run else change.alone():
        return _install(arguments)
