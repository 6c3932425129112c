"""`uninstall`: gives sshd's service back."""

from __future__ import annotations

import argparse

from sshdfilter import config as rulebooks
from sshdfilter.commands import common
from sshdfilter.core.config import Config
from sshdfilter.errors import Fault
from sshdfilter.install import change, endpoints, purge, record, rulebook, survey
from sshdfilter.install.dialogue import Dialogue, add_flags, running
from sshdfilter.install.files import look, put, remove_if_empty
from sshdfilter.install.record import Record
from sshdfilter.install.service import Service
from sshdfilter.system.jobs import which


def configure(parser: argparse.ArgumentParser) -> None:
    add_flags(parser)
    parser.add_argument("--purge", action="store_true", help="also delete the rulebook and state")
    parser.epilog = """Open sessions stay.

examples:
  sshdfilter uninstall
  sshdfilter uninstall --purge --yes"""


def _service(config: Config) -> Service | None:
    """None if OpenSSH has been removed since, which must not keep us installed."""
    try:
        return survey.init_system()[1] if which(config.options.sshdpath) else None
    except Fault:
        return None


def _steps(noted: Record) -> list[str]:
    return [
        *running(noted.stop),
        *(
            f"{'restore' if file else 'remove'} {path}"
            for path, file in noted.undoing().items()
            if look(path) != file
        ),
        *running(noted.resume),
        "check that sshd answers, or else put the filter back",
    ]


def _uninstall(arguments: argparse.Namespace, dialogue: Dialogue) -> None:
    noted = record.load()
    config = rulebooks.load(rulebook.path_for(arguments.config, noted), options_only=True)
    purged = purge.files(config, noted) if arguments.purge else []
    if not noted and not purged:
        dialogue.say("sshdfilter is not installed: there is nothing to do.")
        return
    if not noted and change.daemon_runs(config):
        raise Fault("a filter that install did not start uses the state; stop it first")
    listeners = []
    if noted:
        listeners = survey.listeners(_service(config), config.options, noted.standalone)
        if not listeners and not noted.standalone:
            noted = noted._replace(resume=())
    steps = _steps(noted) if noted else []
    # A filter that was started by hand may have been killed, and only the state tells of it.
    has_run = bool(noted or purge.state_files(config))
    steps += ["take the filter's rules out of the firewall"] * has_run
    dialogue.show_plan([*steps, *(f"delete {path}" for path in purged)])
    if not dialogue.agreed():
        return
    change.ignore_interrupts()
    if noted:
        listeners = change.uninstall(noted, config, listeners)
        dialogue.say("sshdfilter is uninstalled.")
    if listeners:
        dialogue.say(f"sshd answers at {endpoints.show(listeners)}.")
    for warning in change.teardown(config) if has_run else ():
        dialogue.warn(warning)
    if arguments.purge:
        # The state may have gained a file since the plan was made.
        put(dict.fromkeys([*purged, *purge.state_files(config)]))
        remove_if_empty([config.options.statedir])
        dialogue.say("The rulebook and the state are deleted.")
    else:
        dialogue.say(f"{config.path} and {config.options.statedir} are kept.")


def run(arguments: argparse.Namespace) -> int:
    dialogue = Dialogue(arguments)
    if arguments.config:
        # A mistyped name would stand for the default chain, whose state --purge would delete.
        common.one_service(arguments)
    with change.install_lock():
        _uninstall(arguments, dialogue)
    dialogue.finish()
    return 0
