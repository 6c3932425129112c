"""The two ways in which a letter leaves: the rulebook's command, or our own sender."""

from __future__ import annotations

import os

from sshdfilter import templates
from sshdfilter.alerts.letters import Letter
from sshdfilter.core.options import Options
from sshdfilter.system import jobs


def by_command(options: Options, letter: Letter) -> jobs.Command:
    line = templates.render(
        options.mail,
        ip=letter.ip,
        chain=options.chain,
        event=letter.event,
        user=letter.user,
        host=os.uname().nodename,
    )
    return jobs.Command(["/bin/sh", "-c", line], letter.body.encode())


def by_sender(options: Options, letter: Letter) -> jobs.Command:
    import json

    order = {name: value for name, value in options._asdict().items() if name.startswith("smtp_")}
    order.update(
        mailto=options.mailto,
        mailfrom=options.mailfrom,
        timeout=options.command_timeout,
        subject=letter.subject,
        body=letter.body,
    )
    return jobs.python("sshdfilter.alerts.send", stdin=json.dumps(order).encode())


# By the option that turns each on.
ROUTES = {"mail": by_command, "mailto": by_sender}
