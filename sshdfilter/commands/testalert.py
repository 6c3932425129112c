"""`sshdfilter testalert`: one alert by every route, and how each went."""

from __future__ import annotations

import argparse
from typing import Any

from sshdfilter.alerts.messages import Composer, Message
from sshdfilter.alerts.routes import Route, routes_of
from sshdfilter.commands import common
from sshdfilter.errors import Fault
from sshdfilter.system import jobs


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = """It uses mail=, mailto= and each notify= as the rulebook has them now, and
needs no daemon. The exit status is 1 unless every route took the alert.

examples:
  sshdfilter testalert
  sshdfilter testalert --config ./sshdfilterrc.new --json"""


def _try(route: Route, message: Message) -> dict[str, Any]:
    result = jobs.run(route.command(message), route.timeout)
    said = result.complaint if result.status or result.err.strip() else None
    return {"route": route.name, "ok": not result.status, "message": said}


def _line(outcome: dict[str, Any]) -> str:
    verdict = "sent" if outcome["ok"] else "FAILED"
    return ": ".join(filter(None, (outcome["route"], verdict, outcome["message"])))


def run(arguments: argparse.Namespace) -> int:
    config = common.one_service(arguments)
    routes = routes_of(config.options).values()
    # An error in a route's options takes that route off the list.
    errors = [str(problem) for problem in config.problems if problem.error]
    if not routes and not errors:
        raise Fault(f"{config.path} sends no alerts; expected mailto=, mail= or notify= in it")
    message = Composer.for_this_host(config.path).test()
    outcomes = [_try(route, message) for route in routes]
    ok = not errors and all(outcome["ok"] for outcome in outcomes)
    answer = {"ok": ok, "routes": outcomes, "errors": errors}
    common.show(arguments, answer, [*errors, *map(_line, outcomes)])
    return int(not ok)
