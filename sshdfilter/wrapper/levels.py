"""The level of a message of OpenSSH, which `sshd -e` leaves out and only the text can give back."""

from __future__ import annotations

import re

from sshdfilter.system.log import CRITICAL, DEBUG, ERROR, INFO

# Each is how a message begins.
_FATAL = (
    r"Timeout before authentication for (?!connection )",
    r"Access denied for user .* by PAM account",
    r"PAM: (?:initialisation|failed to set|pam_setcred|pam_chauthtok)",
    r"userauth_\w+: (?:send failure packet|parse (?:packet|request|signature)|packet parsing)",
    r"(?:Write|Read from socket) failed: ",
    r"no (?:matching \w+ found: |kex alg|hostkey alg)|Unable to negotiate (?:a key|with \S+: )",
    r"mm_(?:request_\w+|answer_(?:sign|moduli|pwnamallow)): |monitor_read: ",
    r"Cannot bind any address|Missing privilege separation directory",
    r"bad ownership or modes for chroot ",
)
_ERROR = (
    r"PAM: |maximum authentication attempts exceeded ",
    r"Received disconnect from \S+(?: port \d+)?: ?(?!11:)\d+:",
    r"(?:kex_exchange_identification|send_error): (?:read|write): ",
    r"Bad remote protocol version identification: |Protocol major versions differ: ",
    r"kex[_ ]protocol[_ ]error: |kex_input_\w+: ",
    r"Could not get shadow information ",
    r"Refusing certificate ID |Certificate (?:invalid|does not contain|lacks)",
    r"Authentication key .* revoked by ",
    r"Authorized\w+Command .* exited on signal \d+$|Unsafe (?:key|Authorized)",
    r"Invalid Authorized\w+Command |Authorized\w+CommandUser ",
    r"userauth_\w+: (?:parse key|cannot decode key|type mismatch|could not parse key)",
    r"(?:ssh)?key_(?:read|from_blob|verify): |cert_parse: |ssh_\w+_verify: ",
    r"connect[_ ]to |bind[ :]|channel_setup_fwd_listener|session_(?:signal_req|pty_req): ",
    r"(?:beginning|in) MaxStartups throttling|Bind to port ",
    r"(?:Could not|Unable to) load host (?:key|certificate)",
    r"accept: |fork: ",
)
# Errors until 9.2, and verbose since.
_PROBES = r"kex_exchange_identification: (?:Connection closed|banner line|client sent invalid)"
_GIVEN = {"debug": (DEBUG, ""), "fatal": (CRITICAL, "fatal: "), "error": (ERROR, "error: ")}


class Levels:
    def __init__(self, version: tuple[int, int]) -> None:
        errors = [*_ERROR, _PROBES] if version <= (9, 2) else _ERROR
        self._match = re.compile(
            rf"(?P<debug>debug\d: )|(?P<fatal>{'|'.join(_FATAL)})|(?P<error>{'|'.join(errors)})",
            re.DOTALL,
        ).match

    def of(self, text: str) -> tuple[int, str]:
        """Its level in syslog, and what sshd puts before it there."""
        found = self._match(text)
        return _GIVEN[found.lastgroup or ""] if found else (INFO, "")
