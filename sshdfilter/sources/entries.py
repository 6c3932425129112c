"""Log entries in JSON, and how far those of the journal are believed."""

from __future__ import annotations

import json
import re
from contextlib import suppress
from typing import Any

from sshdfilter.core.patterns import MAYBE_CUT
from sshdfilter.sources.headers import Fields, compiled
from sshdfilter.sources.server import Server
from sshdfilter.text import decode

Entry = dict[str, Any]

# Why an entry may not be the server's own words.
USER, CONTAINER, STDERR, PROGRAM = "user", "container", "stderr", "program"
JOURNAL_FIELDS = (
    "MESSAGE,SYSLOG_RAW,SYSLOG_IDENTIFIER,SYSLOG_PID,CONTAINER_NAME,CONTAINER_ID,"
    "_UID,_PID,_TRANSPORT,_EXE,_COMM,_CMDLINE,_SYSTEMD_CGROUP"
)

# A wrapper cannot always send as sshd's own process, but names it in the header.
WRITER = ("SYSLOG_PID", "_PID")

# They pass on as root whatever a container prints.
_RELAYS = r"conmon.*|dockerd.*|docker|containerd.*|podman|nerdctl|crio|systemd-nspawn|balena.*"
_CONTAINER_GROUP = r"/(?:docker|libpod|crio|cri-containerd|kubepods|lxc|machine\.slice)[-./][^/]*"
# Docker cuts a longer line into pieces.
_DOCKER_PIECE = 16384
# The keys of Docker, macOS, Fluent Bit, Vector, syslog-ng and rsyslog's usual templates.
_KEYS = {
    "text": ("log", "message", "msg", "eventMessage"),
    "stamp": ("time", "timestamp", "@timestamp", "date", "timereported"),
    "tag": ("ident", "appname", "app-name", "program", "programname", "processImagePath"),
    "pid": ("pid", "procid", "processID"),
    "host": ("host", "hostname"),
}


def parse(line: str) -> Entry | None:
    try:
        entry = json.loads(line)
    except (ValueError, RecursionError):
        return None
    return entry if isinstance(entry, dict) else None


def field(entry: Entry, *names: str) -> str:
    """The first of these that has one value. The journal lists the bytes of what is not plain."""
    for name in names:
        value = entry.get(name)
        if isinstance(value, (str, int, float)):
            # JSON can spell half a character, which could not be written out again.
            return str(value).encode(errors="backslashreplace").decode()
        if isinstance(value, list):
            with suppress(TypeError, ValueError):
                return decode(bytes(value))
    return ""


def message_of(entry: Entry) -> str:
    """With the spaces that journald trimmed, if they show that a long message was cut."""
    text, raw = field(entry, "MESSAGE").rstrip("\r\n"), field(entry, "SYSLOG_RAW").rstrip("\n\0")
    padded = text + raw[len(raw.rstrip(" ")) :]
    return padded if len(padded) >= MAYBE_CUT else text


def pid_of(entry: Entry, *names: str) -> str | None:
    pids = (field(entry, name) for name in names)
    return next((pid for pid in pids if re.fullmatch("[0-9]{1,10}", pid)), None)


def program_of(entry: Entry) -> str:
    """Empty if the writer had ended before journald looked. A relay stays."""
    return field(entry, "_EXE", "_COMM").rpartition("/")[2].removesuffix(" (deleted)")


def from_wrapper(entry: Entry) -> bool:
    """Whether this is one of sshd's messages, which a filter has passed on."""
    python = program_of(entry).startswith(("python", "platform-python", "sshdfilter"))
    return python and "sshdfilter" in (field(entry, "_CMDLINE") or "sshdfilter")


class Judge:
    def __init__(self, server: Server, anywhere: bool = False) -> None:
        """With `anywhere`, the server may run in a container that has the host's /dev/log."""
        self._anywhere = anywhere
        self.uids = ["0"]
        self._sshdname = server.sshdname
        for user in server.users:
            import pwd

            with suppress(KeyError):
                self.uids.append(str(pwd.getpwnam(user).pw_uid))
        self._own_groups = ""
        with suppress(OSError), open("/proc/self/cgroup", encoding="latin-1") as file:
            self._own_groups = file.read()

    def doubt(self, entry: Entry) -> str | None:
        """Why the entry may be someone else's words, if it may."""
        if field(entry, "_UID") not in self.uids:
            return USER
        program = program_of(entry)
        if self._of_container(entry) or compiled(_RELAYS).fullmatch(program):
            return CONTAINER
        if not self._sshdname:
            return None
        transport = field(entry, "_TRANSPORT")
        if transport == "stdout":
            # The journal cuts a service's stderr into lines, which `sshd -e` lets a client write.
            return STDERR
        if from_wrapper(entry):
            return None
        names = f"{program} {field(entry, '_COMM')}"
        known = program in ("", "logger", "busybox") or any(
            name in names for name in ("sshd", "dropbear", self._sshdname[:15])
        )
        return None if known and transport in ("syslog", "") else PROGRAM

    def _of_container(self, entry: Entry) -> bool:
        group = compiled(_CONTAINER_GROUP).search(field(entry, "_SYSTEMD_CGROUP"))
        if group and not self._anywhere and group[0] not in self._own_groups:
            return True
        return "CONTAINER_NAME" in entry or "CONTAINER_ID" in entry

    def fields_of(self, line: str) -> Fields | None:
        """Of a line in a file. With a `stream`, its text is a line of some process's output."""
        entry = parse(line)
        if entry is None:
            return None
        if "MESSAGE" in entry and "PROGRAM" not in entry:
            return self._exported(entry)
        if "PROGRAM" in entry:
            entry = {key.lower(): value for key, value in entry.items()}
        if not any(key in entry for key in _KEYS["text"]):
            return None
        fields: Fields = {name: field(entry, *keys) or None for name, keys in _KEYS.items()}
        text = fields["text"] or ""
        fields.update(pid=pid_of(entry, *_KEYS["pid"]), text=text.strip("\r\n").lstrip(" "))
        if fields["tag"] is None:
            unfinished = len(text) >= _DOCKER_PIECE and not text.endswith("\n")
            fields.update(stream="json", unfinished="P" if unfinished else None)
        return fields

    def _exported(self, entry: Entry) -> Fields:
        """A line of `journalctl -o json`. Whoever names such a file asks for its containers."""
        doubt = self.doubt({"_UID": "0", **entry})
        micros, text = field(entry, "__REALTIME_TIMESTAMP"), message_of(entry)
        return {
            "stamp": micros and f"{micros[:-6]}.{micros[-6:]}",
            "host": field(entry, "_HOSTNAME"),
            "tag": field(entry, "SYSLOG_IDENTIFIER", "_COMM"),
            "pid": None if doubt == CONTAINER else pid_of(entry, *WRITER),
            "text": "" if doubt == USER else text,
            "stream": doubt if doubt in (CONTAINER, STDERR) else None,
            "foreign": (program_of(entry) or "a program") if doubt == PROGRAM else None,
        }
