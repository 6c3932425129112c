"""The two ways in which a message leaves: the rulebook's command, or our own sender."""

from __future__ import annotations

import os

from sshdfilter import templates
from sshdfilter.alerts.messages import Message
from sshdfilter.core.options import Options
from sshdfilter.system import jobs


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


def by_sender(options: Options, message: Message) -> jobs.Command:
    import json

    order = {name: value for name, value in options._asdict().items() if name.startswith("smtp_")}
    order.update(
        mailto=options.mailto,
        mailfrom=options.mailfrom,
        timeout=options.command_timeout,
        subject=message.subject,
        body=message.body,
    )
    return jobs.python("sshdfilter.alerts.send", stdin=json.dumps(order).encode())


# By the option that turns each on.
ROUTES = {"mail": by_command, "mailto": by_sender}
