"""The server: two connections, since one is always waiting for news. Every call has a limit."""

from __future__ import annotations

import os
import socket
import struct
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple
from urllib.parse import unquote_to_bytes

import redis

from sshdfilter.core.config import SSH
from sshdfilter.core.fleet_url import locate
from sshdfilter.core.options import Options
from sshdfilter.errors import Fault
from sshdfilter.fleet.replies import Refusal, Replies
from sshdfilter.text import decode, escape

STREAM = "sshdfilter:blocks"
TRIM_LOCK = "sshdfilter:trimmed"
START = b"0-0"
PAGE = 500
PATIENCE = 5


class Entry(NamedTuple):
    id: bytes
    stored: float  # on the server's clock
    fields: list[bytes] | None


class Refused(Fault):
    """The server answered, and said no."""


def order(entry: bytes) -> tuple[int, ...]:
    return tuple(map(int, entry.split(b"-")))


def _entries(reply: Any) -> list[Entry]:
    return [Entry(each, order(each)[0] / 1000, fields) for each, fields in reply]


class Hub:
    """Every method raises Fault, with words that are safe to show."""

    def __init__(self, options: Options, service: str = SSH) -> None:
        # A stream for each service, so that no release can take a mail block for an SSH block.
        self._suffix = "" if service == SSH else f":{service}"
        self._stream = STREAM + self._suffix
        self.notice: str | None = None
        self._place = locate(options.fleet)
        self._cafile: str = options.fleet_cafile
        self._password = unquote_to_bytes(self._place.password)
        if path := options.fleet_password_file:
            self._read_password(path)
        with ExitStack() as stack, self._faults():
            self._talk, self._answers, _ = self._connect(stack)
            self._listen, self._news, self._news_fd = self._connect(stack)
            self.close = stack.pop_all().close

    def _read_password(self, path: str) -> None:
        try:
            with open(path, "rb") as file:
                self._password = file.readline(4096).rstrip(b"\r\n").removeprefix(b"\xef\xbb\xbf")
                if os.fstat(file.fileno()).st_mode & 0o044:
                    self.notice = f"others can read {path}; run chmod 600 on it"
        except OSError as error:
            raise Fault(f"fleet_password_file {path}: {error.strerror}") from None
        if not self._password:
            raise Fault(f"fleet_password_file {path} is empty; expected the password")

    def _connection(self) -> Any:
        place = self._place
        settings: dict[str, Any] = {
            "username": unquote_to_bytes(place.user) or None,
            # AUTH with a user takes two words, also for one who needs no password.
            "password": self._password or (b"" if place.user else None),
            "db": place.db,
            "protocol": 2,
            "socket_timeout": PATIENCE,
            "socket_connect_timeout": PATIENCE,
        }
        if place.scheme == "unix":
            settings["path"] = place.host
        else:
            settings.update(host=place.host.strip("[]"), port=place.port)
        if place.scheme == "rediss":
            settings.update(ssl_cert_reqs="required", ssl_check_hostname=True)
            if self._cafile:
                if not os.path.isfile(self._cafile):
                    raise Fault(f"fleet_cafile {self._cafile} does not exist; expected a file")
                # The package's own setting adds to the system's authorities; this replaces them.
                os.environ.update(SSL_CERT_FILE=self._cafile, SSL_CERT_DIR=os.devnull)
        kinds = {"unix": redis.UnixDomainSocketConnection, "rediss": redis.SSLConnection}
        return kinds.get(place.scheme, redis.Connection)(**settings)

    def _connect(self, stack: ExitStack) -> tuple[Any, Replies, int]:
        connection = self._connection()
        stack.callback(connection.disconnect)
        connection.connect()
        # Else the kernel goes on sending after a break, and a block could overtake its unblock.
        connection._sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        source = stack.enter_context(connection._sock.makefile("rb"))
        return connection, Replies(source), source.fileno()

    def _safe(self, said: object) -> str:
        # A server that does not know AUTH quotes its arguments.
        text = str(said).partition(", with args")[0].strip().rstrip(".")
        if self._password:
            text = text.replace(decode(self._password), "***")
        return escape(text[:300])

    @contextmanager
    def _faults(self) -> Iterator[None]:
        try:
            yield
        except redis.AuthenticationError:
            raise Fault("the login was refused; check the URL's user and the password") from None
        except (redis.RedisError, OSError) as error:
            said = self._safe(error)
            if "CERTIFICATE_VERIFY_FAILED" in said:
                why = said.rpartition("verify failed: ")[2].partition(" (_ssl")[0].rstrip(".")
                said = f"bad certificate ({why}); check the URL's host and fleet_cafile"
            elif "timed out" in said or "Timeout" in said:
                said = f"no answer within {PATIENCE}s"
            raise Fault(said) from None
        except (ValueError, TypeError, AttributeError, IndexError):
            raise Fault("the answer is not Redis's; check the URL's scheme and port") from None

    def _checked(self, reply: Any) -> Any:
        if isinstance(reply, Refusal):
            if reply.startswith("NOAUTH"):
                raise Fault("the server wants a password; set fleet_password_file")
            # A replica's refusal is cured by connecting again: the name may have moved on.
            raise (Fault if reply.startswith("READONLY") else Refused)(self._safe(reply))
        return reply

    def _call(self, *words: object) -> Any:
        self._talk.send_command(*words)
        return self._checked(self._answers.read())

    def time(self) -> float:
        with self._faults():
            seconds, micros = self._call("TIME")
            return int(seconds) + int(micros) / 1e6

    def last(self) -> bytes:
        with self._faults():
            found = _entries(self._call("XREVRANGE", self._stream, "+", "-", "COUNT", 1))
        return found[0].id if found else START

    def page(self, after: bytes) -> list[Entry]:
        with self._faults():
            reply = self._call("XREAD", "COUNT", PAGE, "STREAMS", self._stream, after)
            return _entries(reply[0][1]) if reply else []

    def has(self, entry: bytes) -> bool:
        with self._faults():
            return bool(self._call("XRANGE", self._stream, entry, entry))

    def add(self, messages: Sequence[Sequence[str]]) -> list[bytes | Refused]:
        """For each message, its id or why it was not taken."""
        outcomes: list[bytes | Refused] = []
        with self._faults():
            commands = [("XADD", self._stream, "*", *fields) for fields in messages]
            self._talk.send_packed_command(self._talk.pack_commands(commands))
            for _ in commands:
                try:
                    order(entry := self._checked(self._answers.read()))
                    outcomes.append(entry)
                except Refused as refused:
                    outcomes.append(refused)
        return outcomes

    def delete(self, entries: Sequence[bytes]) -> None:
        with self._faults():
            self._call("XDEL", self._stream, *entries)

    def claim_trim(self, seconds: int) -> bool:
        """True for one member in that time."""
        try:
            with self._faults():
                return bool(self._call("SET", TRIM_LOCK + self._suffix, 1, "NX", "EX", seconds))
        except Refused as refused:
            # A full server takes no lock, and needs the trim most.
            if str(refused).startswith("OOM"):
                return True
            raise

    def listen(self, after: bytes, seconds: float) -> None:
        """Asks for news. When `fileno` is readable, `news` has it; after `seconds`, none."""
        with self._faults():
            wait = round(seconds * 1000)
            self._listen.send_command(
                "XREAD", "COUNT", PAGE, "BLOCK", wait, "STREAMS", self._stream, after
            )

    def fileno(self) -> int:
        return self._news_fd

    def news(self) -> list[Entry]:
        with self._faults():
            reply = self._checked(self._news.read())
            return _entries(reply[0][1]) if reply else []
