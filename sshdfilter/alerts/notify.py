"""Sends one message to one Apprise URL, as a child process: see `routes.by_apprise`.

Apprise's log, its exceptions and a server's reply may all quote the URL's token, whole or in
part. So none of their text is passed on: a failure is told in our own words.
"""

from __future__ import annotations

import io
import json
import logging
import re
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from http import HTTPStatus

_CAUSES = {
    "CERTIFICATE_VERIFY_FAILED": "bad certificate; correct the host's name, or trust its authority",
    "SSLError": "TLS failed; check the scheme and the port",
    "Connection refused": "connection refused",
    "Name or service not known|name resolution|Failed to resolve": "cannot look up the host",
    "unreachable|No route to host": "no route to the host",
    "timed out": "the server did not answer in time",
    "Connection error": "the connection failed",
}


@contextmanager
def _captured() -> Iterator[io.StringIO]:
    """Takes all that Apprise logs or prints."""
    said, logger = io.StringIO(), logging.getLogger("apprise")
    logger.handlers, logger.propagate = [logging.StreamHandler(said)], False
    logger.setLevel(logging.DEBUG)
    with redirect_stdout(said), redirect_stderr(said):
        yield said


def _cause(said: str) -> str:
    for status in HTTPStatus:
        if re.search(rf"^Failed .*error={status.value}\b", said, re.MULTILINE):
            doubt = ", but did not confirm the message" * (status < HTTPStatus.MULTIPLE_CHOICES)
            return f"the server answered {status.value} {status.phrase}{doubt}"
    # The log also holds the message, and with it a client's words.
    errors = "\n".join(re.findall("^(?:Socket Exception|A Connection error).*", said, re.MULTILINE))
    known = (cause for sign, cause in _CAUSES.items() if re.search(sign, errors))
    return next(known, "Apprise could not deliver it; `apprise -vv` with this URL shows why")


def accepts(url: str) -> bool | None:
    """None without Apprise."""
    try:
        from apprise import Apprise
    except ImportError:
        return None
    with _captured():
        try:
            return bool(Apprise().add(url))
        except Exception:
            return False


def send(url: str, title: str, body: str) -> str | None:
    """Why it failed, if it did."""
    try:
        from apprise import Apprise, NotifyFormat, NotifyType, OverflowMode
    except ImportError:
        return "the apprise package is not installed; see sshdfilter check"
    with _captured() as said:
        try:
            targets = Apprise()
            if not targets.add(url):
                return "Apprise does not accept this URL"
            for target in targets:
                # Or a service with a limit on length would refuse the whole message.
                if target.overflow_mode == OverflowMode.UPSTREAM:
                    target.overflow_mode = OverflowMode.TRUNCATE
            sent = targets.notify(body, title, NotifyType.WARNING, body_format=NotifyFormat.TEXT)
        except Exception as error:
            return f"Apprise failed with {type(error).__name__}"
    return None if sent else _cause(said.getvalue())


def main() -> int:
    order = json.load(sys.stdin)
    # Our own limit too, for when the daemon has stopped before we are done.
    signal.alarm(int(order.pop("timeout")) + 1)
    fault = send(**order)
    if fault:
        print(fault, file=sys.stderr)
    return int(bool(fault))


if __name__ == "__main__":
    sys.exit(main())
