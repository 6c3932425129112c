"""From a real guess to a real SMTP server, and each way of getting there."""

import email
import email.policy
import socket
import ssl
import subprocess

import pytest
from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult

from sshdfilter.alerts.messages import Message
from sshdfilter.alerts.routes import by_sender
from tests.lab import FRIEND, GUESSER, rulebook, wait_for
from tests.unit.sources.rig import options

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:aiosmtpd")

ADMIN, SECRET = "admin@example.org", "hunter 2"
LOCAL, REMOTE = "127.0.0.1", "192.0.2.1"  # the second is the server's own, but is not loopback
LOGIN = {"smtp_user": "door", "smtp_password_file": "/run/secret"}
CA = {"smtp_cafile": "/run/ca.pem"}


@pytest.fixture(scope="module")
def certificate(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    request = "req -x509 -newkey ed25519 -nodes -subj /CN=mail -keyout key -out cert -addext"
    names = f"subjectAltName=IP:{LOCAL},IP:{REMOTE}"
    subprocess.run(["openssl", *request.split(), names], cwd=folder, check=True)
    return folder / "cert", folder / "key"


class Inbox(list):
    logins = 0
    strict = False

    async def handle_RCPT(self, server, session, envelope, address, options):
        names = (session.host_name, envelope.mail_from, address)
        if self.strict and not all(set(name) & set(".[") for name in names):
            return "504 need fully-qualified name"
        if address.startswith("nobody"):
            return "550 no such user"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        message = email.message_from_bytes(envelope.content, policy=email.policy.default)
        message.greeting, message.sender = session.host_name, envelope.mail_from
        message.recipients = envelope.rcpt_tos
        message.encrypted = server.transport.get_extra_info("ssl_object") is not None
        self.append(message)
        return "250 OK"

    def authenticate(self, server, session, envelope, mechanism, data):
        self.logins += 1
        return AuthResult(success=data == (b"door", SECRET.encode()), handled=False)


@pytest.fixture
def smtp(server, certificate):
    """Starts an SMTP server that offers `plain`, `starttls` or `tls`."""
    server.write("/run/ca.pem", certificate[0].read_bytes())
    server.write("/run/secret", f"{SECRET}\n")

    def start(offer="plain", port=25, host="0.0.0.0"):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(*certificate)
        tls = {"plain": {}, "starttls": {"tls_context": context}, "tls": {"ssl_context": context}}
        inbox = Inbox()
        settings = {"authenticator": inbox.authenticate, "auth_require_tls": offer == "starttls"}
        with server.network():
            controller = Controller(
                inbox,
                host,
                port,
                ready_timeout=30,
                server_hostname="mail",
                **settings,
                **tls[offer],
            )
            controller.start()
        server.cleanup.callback(controller.stop)
        return inbox

    return start


def send(server, mailto=ADMIN, **settings):
    command = by_sender(options(mailto=mailto, **settings), Message("hello", "body\n", "", ""))
    return server.run(*command.argv, input=command.stdin.decode(), check=False)


def with_command(command, *policy, **settings):
    return f"SECTION OPTIONS\nmail='{command}'\n{rulebook(*policy, **settings)}"


def test_a_guess_brings_an_alert_over_verified_starttls_with_a_login(server, smtp):
    inbox = smtp("starttls", 587, LOCAL)
    route = {"mailto": ADMIN, "smtp_host": LOCAL, "smtp_port": 587, "smtp_tls": "starttls"}
    server.start_filter(rulebook("2,10m = DEFAULT", **route, **CA, **LOGIN))
    server.guess(GUESSER, times=3)
    (alert,) = wait_for(lambda: inbox, "the alert")
    assert alert.encrypted and inbox.logins == 1 and alert.recipients == [ADMIN]
    assert alert["Subject"].endswith(f"server1: blocked {GUESSER} for 10m (3 failures, user alice)")
    body = alert.get_content()
    assert f"Failed password for alice from {GUESSER}" in body and "2,10m = DEFAULT" in body
    server.sshdfilter(*body.partition("To undo:")[2].splitlines()[0].split()[1:])
    assert server.login(GUESSER)


def test_a_hostile_name_stays_text_in_the_command_the_headers_and_the_body(server, smtp):
    inbox = smtp()
    command = r"cd /run; (echo $user \"$user\" \"$event\"; cat) > part; mv part mailed"
    server.start_filter(with_command(command, "0,10m = DIRTY", mailto=ADMIN, smtp_host=LOCAL))
    # sshd ends a name at its first slash or colon.
    name = b"$(>ran)`>ran`\";>ran;'\r\n.\r\n~!id\xff\r\nBcc x@example.net"
    server.raw(GUESSER).password(name, timeout=0.5)
    mailed = wait_for(lambda: server.read("/run/mailed"), "the command")
    (alert,) = wait_for(lambda: inbox, "the alert")
    assert not server.path("/run/ran").exists()
    assert alert.recipients == [ADMIN] and "Bcc" not in alert
    for text in (mailed, alert.get_content()):
        assert "$(>ran)`>ran`" in text and "To undo:" in text
        assert not [line for line in text.splitlines() if line.startswith(("~", "Bcc", "."))]


def test_mail_that_hangs_delays_no_block(server):
    with server.network():
        mute = server.cleanup.enter_context(socket.create_server((LOCAL, 25)))
    route = {"mailto": ADMIN, "smtp_host": LOCAL, "command_timeout": "1h"}
    daemon = server.start_filter(with_command("exec sleep 3600", "0,10m = DEFAULT", **route))
    server.guess(GUESSER)
    mute.settimeout(30)
    with mute.accept()[0]:
        wait_for(lambda: server.pids("sleep"), "the command")
        server.guess(FRIEND)
        daemon.expect(f"blocked {FRIEND}")
        assert not server.reachable(FRIEND)
    daemon.expect("could not send mail: 127.0.0.1 port 25: .*; trying again in 10s")
    assert "could not send mail" in str(server.json("status")["warnings"])


def test_mailpolicy_the_digest_and_no_mail_for_restored_blocks(server, smtp):
    inbox = smtp()
    route = {"mailto": ADMIN, "smtp_host": LOCAL, "mail_limit": 1}
    rules = rulebook("0,10m = DEFAULT", mail=["-'^bob$'"], **route)
    guessers = [f"198.51.100.{number}" for number in range(1, 6)]

    def block(daemon, address, user="alice"):
        server.raw(address).password(user, timeout=0.1)
        daemon.expect(f"blocked {address} ")

    daemon = server.start_filter(rules)
    block(daemon, guessers[0], "bob")
    block(daemon, guessers[1])
    wait_for(lambda: inbox, "the alert")
    block(daemon, guessers[2])
    block(daemon, guessers[3])
    daemon.stop()
    wait_for(lambda: len(inbox) == 2, "the digest")
    daemon = server.start_filter(rules)
    daemon.expect("4 blocks in force")
    block(daemon, guessers[4])
    wait_for(lambda: len(inbox) == 3, "the next alert")
    named = [[each for each in guessers if each in mail.get_content()] for mail in inbox]
    assert named == [guessers[1:2], guessers[2:4], guessers[4:]]
    assert inbox[1]["Subject"].endswith("digest of 2 blocks")


@pytest.mark.parametrize(
    ("offer", "settings", "encrypted"),
    [
        ("starttls", {"smtp_host": REMOTE, **CA}, True),
        ("tls", {"smtp_host": REMOTE, "smtp_port": 465, **CA, **LOGIN}, True),
        ("starttls", {"smtp_host": LOCAL}, False),
        ("plain", {"smtp_host": REMOTE, "smtp_tls": "none"}, False),
    ],
)
def test_ways_that_deliver(server, smtp, offer, settings, encrypted):
    inbox = smtp(offer, settings.get("smtp_port", 25))
    sent = send(server, f"{ADMIN}, nobody@example.org", mailfrom="door@example.org", **settings)
    assert sent.returncode == 0 and "refused nobody@example.org (550" in sent.stderr
    (message,) = inbox
    assert (message.encrypted, message["From"]) == (encrypted, "door@example.org")


@pytest.mark.parametrize(
    ("offer", "settings", "complaint"),
    [
        ("starttls", {"smtp_host": REMOTE}, "bad certificate (self"),
        ("starttls", {"smtp_host": "localhost", **CA}, "bad certificate (Hostname mismatch"),
        ("plain", {"smtp_host": REMOTE, **CA}, "offers no STARTTLS"),
        ("plain", {"smtp_host": REMOTE, "smtp_tls": "none"}, "in the clear"),
    ],
)
def test_neither_password_nor_letter_goes_to_a_server_in_doubt(
    server, smtp, offer, settings, complaint
):
    inbox = smtp(offer)
    sent = send(server, **settings, **LOGIN)
    assert sent.returncode == 1 and complaint in sent.stderr
    assert not inbox and not inbox.logins


@pytest.mark.parametrize(
    ("files", "settings", "greeting", "sender"),
    [
        ({}, {}, "[127.0.0.1]", "root@[127.0.0.1]"),
        ({}, {"smtp_host": "::1"}, "[IPv6:::1]", "root@[IPv6:::1]"),
        ({"hosts": "127.0.1.1 a.example.org server1"}, {}, "a.example.org", "root@a.example.org"),
        ({"mailname": "example.net"}, {"mailfrom": "Door <d>"}, "example.net", "d@example.net"),
    ],
)
def test_a_strict_server_gets_qualified_names(server, smtp, files, settings, greeting, sender):
    settings = {"smtp_host": LOCAL, **settings}
    inbox = smtp(host=settings["smtp_host"])
    inbox.strict = True
    for name, text in {"hosts": "127.0.0.1 localhost", "mailname": "server1", **files}.items():
        server.write(f"/etc/{name}", f"{text}\n")
    sent = send(server, f"{ADMIN}, root", **settings)
    assert sent.returncode == 0 and ("refused root (504" in sent.stderr) == (not files)
    assert {(each.greeting, each.sender) for each in inbox} == {(greeting, sender)}
    assert [each.recipients for each in inbox] == [[ADMIN], *[[f"root@{greeting}"]] * len(files)]


def test_other_failures_name_their_cause(server, smtp):
    smtp()
    server.write("/run/secret", "wrong")
    for settings, complaint in [
        (LOGIN, "refused the login; check smtp_user and its password"),
        ({**LOGIN, "smtp_password_file": "/run/none"}, "/run/none: No such file or directory"),
        ({"smtp_port": 26}, "127.0.0.1 port 26: Connection refused"),
        ({"mailto": "nobody@example.org"}, "refused nobody@example.org (550 no such user)"),
    ]:
        assert send(server, smtp_host=LOCAL, **settings).stderr.endswith(f"{complaint}\n")


def test_without_smtp_host_the_alert_goes_to_sendmail(server):
    script = '#!/bin/sh\n(echo "$@"; cat) > /run/part; mv /run/part /run/mailed\n'
    server.write("/run/bin/sendmail", script, 0o755)
    rules = rulebook("0,10m = DEFAULT", mailto=f"root {ADMIN}", mailfrom="Door <door@example.org>")
    server.start_filter(rules, env={"PATH": "/run/bin:/usr/bin:/bin"})
    server.guess(GUESSER)
    arguments, _, text = wait_for(lambda: server.read("/run/mailed"), "sendmail").partition("\n")
    assert arguments == f"-oi -f door@example.org -- root {ADMIN}"
    assert f"blocked {GUESSER} for 10m" in email.message_from_string(text).get_payload()
