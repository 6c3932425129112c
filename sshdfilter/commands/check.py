"""`check`: every error and warning in the rulebook."""

from __future__ import annotations

import argparse
import json
import os

from sshdfilter.config import lint, load
from sshdfilter.config.service_packs import OWN_FOLDER
from sshdfilter.core.config import Config, Problem
from sshdfilter.core.options import WRAPPER
from sshdfilter.firewalls.choice import limits
from sshdfilter.sources import forgeable
from sshdfilter.system.jobs import which
from sshdfilter.text import escape
from sshdfilter.wrapper.command_line import is_dropbear
from sshdfilter.wrapper.ports import configured_ports
from sshdfilter.wrapper.settings import problems_as_wrapper


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = """The exit status is 1 if there is an error, and 0 for warnings alone.

examples:
  sshdfilter check
  sshdfilter check --config ./sshdfilterrc.new"""


def _problems(config: Config) -> list[Problem]:
    found = [*config.problems, *lint.warnings(config), *forgeable.warnings(config)]
    found += [Problem(config.path, 0, each, error=False) for each in limits(config.options)]
    if config.options.firewalladd:
        found += lint.port_warnings(config, configured_ports(config.options))
    if WRAPPER in config.options.logsource and (sshd := which(config.options.sshdpath)):
        doubts = [] if is_dropbear(config.options) else problems_as_wrapper([sshd])
        found += [Problem(config.path, 0, each, error=False) for each in doubts]
    if config.options.notify:
        from sshdfilter.alerts.routes import notify_warnings

        found += notify_warnings(config)
    if config.asks_for_services or os.path.isdir(OWN_FOLDER):
        found += lint.service_problems(config)
    return sorted(found, key=lambda each: (each.path != config.path, each.path, each.line))


def _status(problems: list[Problem]) -> int:
    return int(any(problem.error for problem in problems))


def _show(problems: list[Problem]) -> int:
    for problem in problems:
        print(problem)
    return _status(problems)


def report(config: Config) -> int:
    """Prints the problems and returns the exit status. Like `sshd -t`, silent if there are none."""
    return _show(_problems(config))


def _as_json(problem: Problem) -> dict[str, object]:
    severity = "error" if problem.error else "warning"
    return {
        "file": problem.path,
        "line": problem.line or None,
        "severity": severity,
        "message": problem.message,
    }


def run(arguments: argparse.Namespace) -> int:
    config = load(arguments.config)
    problems = _problems(config)
    status, notes = _status(problems), lint.notes(config)
    if arguments.json:
        listed = list(map(_as_json, problems))
        answer = {"file": config.path, "ok": not status, "problems": listed}
        print(json.dumps({**answer, "notes": notes} if notes else answer))
        return status
    if not problems:
        print(f"{escape(config.path)}: fine")
    _show(problems)
    for note in notes:
        print(f"{escape(config.path)}: note: {note}")
    if config.broken:
        print("With this rulebook sshd would start, but no one would be blocked.")
    return status
