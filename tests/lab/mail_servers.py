"""Real Dovecot and Postfix on a server of the lab, and Python's mail clients for them.

Both log to /dev/log, so start a logger first. The accounts are the server's own.
"""

import imaplib
import smtplib
from contextlib import suppress
from pathlib import Path

import pytest

from tests.lab import wait_for

IMAP, SUBMISSION = 143, 587
# Unpacked by tests/fetch. Installing it would remove the machine's own mail server.
POSTFIX = Path(__file__).parents[2] / ".cache/postfix/root"

_DOVECOT = """protocols = imap
listen = *, ::
ssl = no
disable_plaintext_auth = no
auth_mechanisms = plain login
auth_failure_delay = 0
mail_location = maildir:/run/mail/%u
passdb {
  driver = pam
}
userdb {
  driver = passwd
}
service auth {
  unix_listener auth-client {
    mode = 0666
  }
}
# Without this socket Dovecot does not slow down a guesser, and the test with it.
service anvil {
  unix_listener anvil-auth-penalty {
    mode = 0
  }
}
"""
_PAM = "auth required pam_unix.so nodelay\naccount required pam_unix.so\n"
_MAIN_CF = """compatibility_level = 3
myhostname = mail.example.org
queue_directory = /run/postfix
data_directory = /run/postfix/data
alias_maps =
local_recipient_maps =
smtpd_peername_lookup = no
smtpd_sasl_auth_enable = yes
smtpd_sasl_type = dovecot
smtpd_sasl_path = /run/dovecot/auth-client
"""
_MASTER_CF = f"""{SUBMISSION} inet n - n - - smtpd -o syslog_name=postfix/submission
cleanup unix n - n - 0 cleanup
rewrite unix - - n - - trivial-rewrite
proxymap unix - - n - - proxymap
anvil unix - - n - 1 anvil
"""


def start_dovecot(server, settings=""):
    """It checks passwords through PAM."""
    server.write("/etc/dovecot/dovecot.conf", f"{_DOVECOT}{settings}\n")
    server.write("/etc/pam.d/dovecot", _PAM)
    server.run("mkdir", "-m", "1777", "/run/mail")
    return _listening(server, server.start("dovecot", "-F"), IMAP)


def start_postfix(server, settings=""):
    """It asks Dovecot about passwords, so start that too."""
    if not POSTFIX.is_dir():
        pytest.skip("needs Postfix; run tests/fetch")
    programs = "/usr/lib/postfix/sbin"
    layers = f"lowerdir={POSTFIX}/usr/lib:/usr/lib"
    server.run("mount", "-n", "-t", "overlay", "-o", layers, "overlay", "/usr/lib")
    server.write("/etc/postfix/main.cf", f"{_MAIN_CF}daemon_directory = {programs}\n{settings}\n")
    for command in (["useradd", "--system", "postfix"], ["groupadd", "--system", "postdrop"]):
        server.run(*command, check=False)  # the machine may have them
    server.write("/etc/postfix/master.cf", _MASTER_CF)
    folders = [f"/run/postfix/{name}" for name in ("data", "incoming", "private", "public")]
    server.run("install", "-d", "-o", "postfix", *folders)
    server.run("mkdir", "/run/postfix/pid")
    return _listening(server, server.start(f"{programs}/master", "-d"), SUBMISSION)


def _listening(server, process, port):
    wait_for(lambda: server.run("ss", "-Hltn", f"sport = {port}").stdout, f"port {port}")
    return process


def imap_logins(server, source, *passwords, user="alice"):
    """Tries the passwords in one connection, and says whether one was right.
    A block may end the connection at any point."""

    class Client(imaplib.IMAP4):
        def _create_socket(self, timeout):
            return server.connect(source, IMAP)

    client = Client()
    with suppress(OSError, imaplib.IMAP4.abort), client:
        for password in passwords:
            with suppress(imaplib.IMAP4.error):
                client.authenticate("PLAIN", lambda _, tried=password: f"\0{user}\0{tried}")
                return True
    return False


def smtp_logins(server, source, *passwords, user="alice"):
    """As `imap_logins`. After a login it begins a mail, since Postfix logs nothing before."""

    class Client(smtplib.SMTP):
        def _get_socket(self, host, port, timeout):
            return server.connect(source, SUBMISSION)

    client = Client("server", local_hostname="client.example")
    with suppress(smtplib.SMTPServerDisconnected), client:
        client.ehlo()
        for password in passwords:
            client.user, client.password = user, password
            with suppress(smtplib.SMTPAuthenticationError):
                client.auth("PLAIN", client.auth_plain)
                client.mail("alice@example.org")
                client.rcpt("bob@mail.example.org")
                return True
    return False
