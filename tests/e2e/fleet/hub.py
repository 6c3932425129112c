"""A real Redis server on a host of the lab, and the members that use it."""

import time

import redis

from tests.lab import rulebook, wait_for

STREAM = "sshdfilter:blocks"
_SOCKET = "/run/redis.sock"


class Hub:
    """The tests' own client comes in by a Unix socket, so it works across a partition."""

    def __init__(self, lab):
        self.lab = lab
        self.host = lab.host("hub")
        self.url = f"redis://{self.host.ip4}"
        self.client = None

    def start(self, *settings, login=None, env=None):
        basics = ["protected-mode no", "save ''", "dir /run", f"unixsocket {_SOCKET}"]
        self.host.write("/etc/redis.conf", "\n".join([*basics, *settings, ""]))
        self.process = self.host.start("redis-server", "/etc/redis.conf", env=env or {})
        self.process.expect("ready to accept connections at|Ready to accept connections unix")
        path = str(self.host.path(_SOCKET))
        self.client = self.lab.enter_context(redis.Redis(unix_socket_path=path, **(login or {})))
        return self

    def rules(self, *policy, **options):
        return rulebook(
            *(policy or ["2,10m = DEFAULT"]),
            **{"firewall": "nftables", "fleet": self.url, **options},
        )

    def member(self, *policy, env=None, **options):
        """A new server whose filter runs, as `.daemon`, and is connected."""
        server = self.lab.server()
        self.join(server, self.rules(*policy, **options), env=env or {})
        return server

    def join(self, server, rules=None, **options):
        server.daemon = server.start_filter(rules, **options)
        server.daemon.expect("fleet: connected")

    def send(self, address, host="elsewhere", kind="block", seconds=600, id="*", **others):
        """As any holder of the password could."""
        fields = {"v": 1, "kind": kind, "host": host, "address": address, "seconds": seconds}
        fields.update(sent=f"{time.time():.3f}", reason="a test")
        return self.client.xadd(STREAM, {**fields, **others}, id)

    def messages(self):
        """The kind, host and address of each entry."""
        return [
            tuple(fields[name].decode() for name in (b"kind", b"host", b"address"))
            for _, fields in self.client.xrange(STREAM)
        ]

    def await_message(self, *message):
        wait_for(lambda: message in self.messages(), f"{message} to be published")


def blocks(server):
    return {row["address"]: row for row in server.json("list")}


def link(server):
    return server.json("status")["fleet"]
