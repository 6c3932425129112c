"""`install`: hands sshd's service to the filter."""

from __future__ import annotations

import argparse
import os
from contextlib import nullcontext

from sshdfilter import config as rulebooks
from sshdfilter.commands.common import columns
from sshdfilter.errors import Fault, UsageFault
from sshdfilter.install import change, endpoints, other_services, record, rulebook
from sshdfilter.install.dialogue import Dialogue, add_flags, running
from sshdfilter.install.plan import Plan, Request, make


def _names(text: str) -> list[str]:
    if names := text.lower().replace(",", " ").split():
        return names
    raise argparse.ArgumentTypeError("expected names with commas between them, or auto")


def configure(parser: argparse.ArgumentParser) -> None:
    add_flags(parser)
    parser.add_argument(
        "--standalone", action="store_true", help="leave sshd's service alone, and follow its log"
    )
    parser.add_argument(
        "--services",
        metavar="LIST",
        type=_names,
        action="extend",
        help="also guard these services, such as dovecot,postfix or auto",
    )
    parser.add_argument(
        "--new-rulebook",
        action="store_true",
        help="replace an earlier version's rulebook that was never edited",
    )
    parser.add_argument(
        "--refresh",
        action="store_true",
        help="after an upgrade: rewrite the service's files, and restart it",
    )
    parser.epilog = """Open sessions stay. Unless sshd answers afterwards, all is put back.

examples:
  sshdfilter install --dry-run
  sshdfilter install
  sshdfilter install --services dovecot,postfix
  sshdfilter install --standalone --yes --json"""


def _steps(plan: Plan) -> list[str]:
    steps = []
    for path, file in plan.changes().items():
        if file is None:
            steps.append(f"remove {path}")
        elif path in plan.record.lines:
            steps.append(f"add a line to {path}")
        elif file.link:
            steps.append(f"link {path} to {file.text}")
        else:
            steps.append(f"{'replace' if os.path.lexists(path) else 'write'} {path}")
    steps += [f"exempt {address}, where this session comes from" for address in plan.addresses]
    return steps


def _restart_steps(plan: Plan) -> list[str]:
    what = f"sshd answers at {endpoints.show(plan.listeners)}" if plan.listeners else "it works"
    return [*running(plan.record.start), f"check that {what}, or else put everything back"]


def _refuse(obstacles: list[str]) -> None:
    if obstacles:
        raise Fault("\n".join([*obstacles, "nothing was changed"]))


def _request(arguments: argparse.Namespace, dialogue: Dialogue) -> Request:
    """What the flags ask for, and whichever offers are taken."""
    path = rulebook.path_for(arguments.config, record.load())
    renew = arguments.new_rulebook
    if not renew and rulebook.is_outdated(path):
        renew = dialogue.offer(
            f"{path} is an earlier version's rulebook, never edited. Today's blocks fewer "
            "mistakes and more attacks",
            "Replace it, and keep a copy?",
            "--new-rulebook",
        )
    config, services = rulebooks.load(path, options_only=True), arguments.services or []
    if not services and (found := other_services.unguarded(config)):
        fact = f"Found listening, and not guarded: {', '.join(found)}"
        if dialogue.offer(fact, "Guard them too?", f"--services {','.join(found)}"):
            services = found
    return Request(path, arguments.standalone, renew, other_services.not_on(config, services))


def _install(arguments: argparse.Namespace, dialogue: Dialogue) -> None:
    plan = make(_request(arguments, dialogue))
    dialogue.say(*columns(plan.facts), "")
    if plan.old and not plan.changes() and not change.why_not_protecting(plan.config):
        dialogue.say("sshdfilter is already installed, and protecting: there is nothing to do.")
        return
    dialogue.show_plan([*_steps(plan), *_restart_steps(plan)])
    for warning in plan.warnings:
        dialogue.warn(warning)
    if not plan.addresses:
        dialogue.warn("this is no SSH session, so no address is exempted; see sshdfilter allow")
    obstacles = plan.obstacles
    if not plan.old and change.daemon_runs(plan.config):
        obstacles.append(f"a filter already runs on chain {plan.config.options.chain}; stop it")
    if not plan.init.running() and not arguments.dry_run:
        obstacles.append("no init system is running; run sshdfilter itself where you run sshd")
    _refuse(obstacles)
    if dialogue.agreed():
        change.ignore_interrupts()
        listeners = change.install(plan)
        dialogue.say(
            "sshdfilter is installed, and protecting.",
            *([f"sshd answers at {endpoints.show(listeners)}."] if listeners else []),
            "Try a new login before you leave this one. `sshdfilter uninstall` undoes it.",
        )


def _refresh(arguments: argparse.Namespace, dialogue: Dialogue) -> None:
    """Runs unattended, so it decides nothing anew: no offer, no exemption and no first start."""
    if arguments.config or arguments.standalone or arguments.new_rulebook or arguments.services:
        raise UsageFault("--refresh keeps the installation's choices; run install without it")
    old = record.load()
    if old is None:
        dialogue.say("sshdfilter is not installed: there is nothing to do.")
        return
    plan = make(Request(old.rulebook, old.standalone, refresh=True))
    restart = change.service_runs(plan)
    steps = [*_steps(plan), *(_restart_steps(plan) if restart else [])]
    if steps:
        dialogue.show_plan(steps)
        _refuse(plan.obstacles)
        if not dialogue.agreed():
            return
        change.ignore_interrupts()
        (change.install if restart else change.write_files)(plan)
    dialogue.say("sshdfilter is restarted." if restart else "The service is stopped, and stays so.")
    if restart and (fault := change.why_not_protecting(plan.config)):
        dialogue.warn(fault)


def run(arguments: argparse.Namespace) -> int:
    dialogue = Dialogue(arguments)
    with nullcontext() if arguments.dry_run else change.install_lock():
        (_refresh if arguments.refresh else _install)(arguments, dialogue)
    dialogue.finish()
    return 0
