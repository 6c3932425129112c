"""Sends one message through sendmail or SMTP, as a child process: see `routes.by_sender`.

The order arrives as JSON on standard input. The password is read here, from its file.
"""

from __future__ import annotations

import ipaddress
import json
import re
import signal
import smtplib
import socket
import ssl
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from email.message import EmailMessage
from email.utils import formataddr, formatdate, getaddresses, make_msgid
from typing import Any

from sshdfilter.errors import Fault
from sshdfilter.system.jobs import which
from sshdfilter.text import decode

Order = Mapping[str, Any]
Replies = dict[str, tuple[int, bytes]]

_IMPLICIT_TLS_PORT = 465
_QUALIFIED = re.compile(r"(?!localhost\d?\.)(?:[a-z0-9][a-z0-9-]*\.)+[a-z][a-z0-9-]*", re.I | re.A)


def _recipients(order: Order) -> list[str]:
    text = order["mailto"].replace(";", ",")
    if "<" not in text:
        return [*text.replace(",", " ").split()]
    return [address for _, address in getaddresses([text]) if address]


def _host_names() -> Iterator[str]:
    yield socket.gethostname()
    yield socket.getfqdn()
    with suppress(OSError), open("/etc/mailname", encoding="latin-1") as file:
        yield file.readline().strip()


def _qualified_name() -> str | None:
    """Strict servers refuse a name without a domain, in EHLO and in an address."""
    names = (name.rstrip(".") for name in _host_names())
    return next((name for name in names if _QUALIFIED.fullmatch(name)), None)


def _address_literal(server: smtplib.SMTP) -> str:
    """What RFC 5321 has a host without such a name call itself."""
    assert server.sock is not None
    address = server.sock.getsockname()[0].partition("%")[0]
    return f"[IPv6:{address}]" if ":" in address else f"[{address}]"


def _compose(order: Order, host: str, sender: str, recipients: list[str]) -> EmailMessage:
    message = EmailMessage()
    message["From"] = order["mailfrom"] or f"sshdfilter <{sender}>"
    message["To"] = ", ".join(recipients)
    message["Subject"] = order["subject"]
    message["Date"] = formatdate(localtime=True)
    message["Message-ID"] = make_msgid(domain=host)
    message["Auto-Submitted"] = "auto-generated"
    # Every line is ASCII and within SMTP's limit, and a command to copy must not be wrapped.
    message.set_content(order["body"], cte="7bit" if order["body"].isascii() else None)
    return message


def _through_sendmail(order: Order) -> None:
    host = socket.gethostname()
    message = _compose(order, host, f"root@{host}", _recipients(order))
    program = which("sendmail") or which("/usr/lib/sendmail")
    if program is None:
        raise Fault("there is no sendmail; install a mail server, or set smtp_host")
    sender = ["-f", getaddresses([order["mailfrom"]])[0][1]] if order["mailfrom"] else []
    command = [program, "-oi", *sender, "--", *_recipients(order)]
    status = subprocess.run(command, input=message.as_bytes(), check=False).returncode
    if status:
        raise Fault(f"{program} ended with status {status}")


def _context(order: Order) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=order["smtp_cafile"] or None)
    except OSError as error:
        raise Fault(f"smtp_cafile {order['smtp_cafile']}: {error.strerror}") from error


def _password(order: Order) -> str:
    path = order["smtp_password_file"]
    if not path:
        raise Fault("smtp_user needs smtp_password_file")
    try:
        with open(path, encoding="utf-8-sig") as file:
            return file.readline().rstrip("\r\n")
    except OSError as error:
        raise Fault(f"smtp_password_file {path}: {error.strerror}") from error
    except UnicodeError as error:
        raise Fault(f"smtp_password_file {path} is not UTF-8") from error


def _is_local(server: smtplib.SMTP) -> bool:
    """By the address that we reached, whatever the name promised."""
    assert server.sock is not None
    return ipaddress.ip_address(server.sock.getpeername()[0]).is_loopback


def _needs_starttls(order: Order, server: smtplib.SMTP) -> bool:
    if order["smtp_tls"] != "auto":
        return bool(order["smtp_tls"] == "starttls")
    if not _is_local(server):
        return True
    # A local server seldom has a certificate that verifies, so only where the rulebook implies it.
    login_waits = order["smtp_user"] and not server.has_extn("auth")
    return server.has_extn("starttls") and bool(order["smtp_cafile"] or login_waits)


def _log_in(order: Order, server: smtplib.SMTP) -> None:
    if not isinstance(server.sock, ssl.SSLSocket) and not _is_local(server):
        raise Fault("the password would cross the network in the clear; set smtp_tls='starttls'")
    user, password = order["smtp_user"], _password(order)
    if not (user + password).isascii():
        raise Fault("smtp_user and its password must be ASCII")
    server.login(user, password)


def _refusals(replies: Replies) -> str:
    each = (f"{address} ({code} {decode(text)})" for address, (code, text) in replies.items())
    return f"refused {', '.join(each)}"


def _deliver(order: Order, server: smtplib.SMTP, name: str | None) -> Replies:
    """Returns the recipients that were refused, and raises if all were."""
    host = server.local_hostname
    sender = order["smtp_user"] if not name and "@" in order["smtp_user"] else f"root@{host}"
    if order["mailfrom"]:
        words, sender = getaddresses([order["mailfrom"]])[0]
        if "@" not in sender:
            sender = f"{sender}@{host}"
            order = {**order, "mailfrom": formataddr((words, sender))}

    def refusing(recipients: list[str]) -> Replies:
        message = _compose(order, host, sender, recipients)
        try:
            return server.send_message(message, sender, recipients)
        except smtplib.SMTPRecipientsRefused as error:
            return error.recipients

    recipients = _recipients(order)
    refused = refusing(recipients)
    # A bare `root` goes first as it is, since a server that takes it knows best who that is.
    if name and (bare := [each for each in refused if "@" not in each]):
        others = {each: reply for each, reply in refused.items() if each not in bare}
        refused = {**others, **refusing([f"{each}@{name}" for each in bare])}
    if len(refused) >= len(set(recipients)):
        raise smtplib.SMTPRecipientsRefused(refused)
    return refused


def _through_smtp(order: Order) -> None:
    name = _qualified_name()
    place, mode = (order["smtp_host"], order["smtp_port"], name or ""), order["smtp_tls"]
    implicit = mode == "tls" or (mode == "auto" and order["smtp_port"] == _IMPLICIT_TLS_PORT)
    server = smtplib.SMTP_SSL(*place, context=_context(order)) if implicit else smtplib.SMTP(*place)
    server.local_hostname = name or _address_literal(server)
    server.ehlo_or_helo_if_needed()
    if not implicit and _needs_starttls(order, server):
        if not server.has_extn("starttls"):
            raise Fault(f"{place[0]} offers no STARTTLS; smtp_tls='none' would send in the clear")
        server.starttls(context=_context(order))
    if order["smtp_user"]:
        _log_in(order, server)
    if refused := _deliver(order, server, name):
        print(f"{place[0]} {_refusals(refused)}", file=sys.stderr)
    # The message has been taken: a failed goodbye must not have it sent again.
    with suppress(OSError):
        server.quit()


def _send(order: Order) -> None:
    if not order["smtp_host"]:
        _through_sendmail(order)
        return
    place = f"{order['smtp_host']} port {order['smtp_port']}"
    try:
        _through_smtp(order)
    except ssl.SSLCertVerificationError as error:
        cure = "correct smtp_host, or name its authority in smtp_cafile"
        raise Fault(f"{place}: bad certificate ({error.verify_message}); {cure}") from error
    except smtplib.SMTPAuthenticationError as error:
        raise Fault(f"{place} refused the login; check smtp_user and its password") from error
    except smtplib.SMTPSenderRefused as error:
        refusal = _refusals({error.sender: (error.smtp_code, error.smtp_error)})
        raise Fault(f"{place} {refusal} as the sender; check mailfrom") from error
    except smtplib.SMTPRecipientsRefused as error:
        raise Fault(f"{place} {_refusals(error.recipients)}") from error
    except OSError as error:
        raise Fault(f"{place}: {error.strerror or error}") from error


def main() -> int:
    order = json.load(sys.stdin)
    # Our own limit too, for when the daemon has stopped before we are done.
    signal.alarm(int(order["timeout"]) + 1)
    try:
        _send(order)
    except (Fault, OSError, ValueError) as error:
        print(error, file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
