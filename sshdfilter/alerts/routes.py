"""The ways in which a message leaves: the rulebook's command, mail, and each `notify` URL."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from sshdfilter import templates
from sshdfilter.alerts.messages import Message
from sshdfilter.core.config import Config, Problem
from sshdfilter.core.options import Options
from sshdfilter.system import jobs

_LONGEST_RUN = 3600.0


class Route(NamedTuple):
    name: str  # safe to show: of a URL, only its number and its scheme
    noun: str  # what it sends, for the log
    command: Callable[[Message], jobs.Command]
    timeout: float


def by_command(options: Options, message: Message) -> jobs.Command:
    line = templates.render(
        options.mail,
        ip=message.ip,
        chain=options.chain,
        event=message.event,
        user=message.user,
        host=os.uname().nodename,
    )
    return jobs.Command(["/bin/sh", "-c", line], message.body.encode())


def _child(module: str, options: Options, **order: Any) -> jobs.Command:
    """The order goes on standard input, where no process list shows it."""
    import json

    order["timeout"] = min(options.command_timeout, _LONGEST_RUN)
    return jobs.python(f"sshdfilter.alerts.{module}", stdin=json.dumps(order).encode())


def by_sender(options: Options, message: Message) -> jobs.Command:
    smtp = {name: value for name, value in options._asdict().items() if name.startswith("smtp_")}
    addresses = {"mailto": options.mailto, "mailfrom": options.mailfrom}
    return _child("send", options, subject=message.subject, body=message.body, **addresses, **smtp)


def by_apprise(options: Options, url: str, message: Message) -> jobs.Command:
    return _child("notify", options, url=url, title=message.chat.title, body=message.chat.body)


def _url_name(number: int, url: str) -> str:
    return f"notify {number} ({url.partition(':')[0][:20]})"


def routes_of(options: Options) -> dict[str, Route]:
    """By the option's name or the URL, which a reload leaves the same. Never show the keys."""
    timeout = min(options.command_timeout, _LONGEST_RUN)
    routes = {
        name: Route(name, "mail", partial(command, options), timeout)
        for name, command in (("mail", by_command), ("mailto", by_sender))
        if getattr(options, name)
    }
    for number, url in enumerate(options.notify, 1):
        name = _url_name(number, url)
        routes[url] = Route(name, f"an alert by {name}", partial(by_apprise, options, url), timeout)
    return routes


def notify_warnings(config: Config) -> list[Problem]:
    """For `check`, of a rulebook that has `notify`. Nothing is sent."""
    from sshdfilter.alerts.notify import accepts

    found = [
        f"Apprise does not accept {_url_name(number, url)}; expected a URL as its manual gives it"
        for number, url in enumerate(config.options.notify, 1)
        if accepts(url) is False
    ]
    if os.path.isfile(config.path) and os.stat(config.path).st_mode & 0o004:
        found.append("every user can read this file, and any token in notify; run chmod o-r on it")
    line = config.option_lines["notify"]
    return [Problem(config.path, line, message, error=False) for message in found]
