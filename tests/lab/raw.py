"""A client that sends the user names and farewells that ssh refuses to."""

from contextlib import suppress

import paramiko
from paramiko.common import cMSG_DISCONNECT

from sshdfilter.selftest.processes import PATIENCE

_BY_APPLICATION = 11


class RawClient:
    def __init__(self, link):
        self.transport = paramiko.Transport(link)
        self.transport.banner_timeout = self.transport.handshake_timeout = PATIENCE
        self.transport.start_client(timeout=PATIENCE)

    def password(self, user, password="wrong", timeout=5):
        """Whether it logged in. A block may swallow the answer, and then it gives up."""
        self.transport.auth_timeout = timeout
        with suppress(paramiko.SSHException, EOFError, OSError):
            self.transport.auth_password(user, password, fallback=False)
        return self.transport.is_authenticated()

    def disconnect(self, text):
        message = paramiko.Message()
        message.add_byte(cMSG_DISCONNECT)
        message.add_int(_BY_APPLICATION).add_string(text).add_string("")
        self.transport._send_message(message)
        self.transport.join(PATIENCE)  # until sshd has read it and hung up

    def close(self):
        self.transport.close()
