"""Host names, looked up by the real resolver from a name server that the test controls."""

import socket
import struct
import threading

import pytest

from tests.lab import FRIEND, GUESSER, rulebook, wait_for

HANG, FAIL = "hang", "fail"
STRANGER = "203.0.113.9"
_A, _SERVFAIL = b"\0\1", 2


class NameServer(threading.Thread):
    """Gives `answer` for every name: an IPv4 address, HANG or FAIL."""

    def __init__(self, link):
        super().__init__()
        self.link, self.answer, self.ignored, self.serving = link, FRIEND, 0, True

    def run(self):
        while self.serving:
            try:
                query, client = self.link.recvfrom(512)
            except socket.timeout:
                continue
            if (answer := self.answer) == HANG:
                self.ignored += 1
            else:
                self.link.sendto(self.reply(query, answer), client)

    @staticmethod
    def reply(query, answer):
        question, record = query[12 : query.index(0, 12) + 5], b""
        if answer != FAIL and question[-4:-2] == _A:
            record = struct.pack("!HHHIH", 0xC00C, 1, 1, 0, 4) + socket.inet_aton(answer)
        flags = 0x8180 | (_SERVFAIL if answer == FAIL else 0)
        return query[:2] + struct.pack("!5H", flags, 1, bool(record), 0, 0) + question + record


@pytest.fixture
def dns(server):
    server.write("/etc/nsswitch.conf", "passwd: files\ngroup: files\nshadow: files\nhosts: dns\n")
    server.write("/etc/resolv.conf", "nameserver 127.0.0.1\noptions timeout:30\n")
    with server.network():
        link = socket.socket(type=socket.SOCK_DGRAM)
    with link:
        link.bind(("127.0.0.1", 53))
        link.settimeout(0.05)
        thread = NameServer(link)
        thread.start()
        yield thread
        thread.serving = False
        thread.join()


def exempt(server, address):
    return (server.json("explain", address)["ippolicy"] or {}).get("exempt", False)


def test_a_name_is_refreshed_and_keeps_its_last_answer(server, dns):
    daemon = server.start_filter(rulebook("0,1h = DEFAULT", ip=["+home.example"], names_refresh=1))
    wait_for(lambda: exempt(server, FRIEND), "the first answer")
    server.guess(GUESSER)
    daemon.expect(f"blocked {GUESSER}")

    dns.answer = GUESSER
    daemon.expect(rf"unblocked {GUESSER}: exempt by \+home.example")
    assert not exempt(server, FRIEND)

    dns.answer = FAIL
    daemon.expect("could not look up home.example; its last answer stays")
    assert exempt(server, GUESSER)

    dns.answer = HANG
    daemon.stop()
    asked = dns.ignored
    daemon = server.start_filter()
    wait_for(lambda: dns.ignored > asked, "a look-up to hang")
    assert server.guess(GUESSER, times=2) == 2
    server.guess(FRIEND)
    daemon.expect(f"blocked {FRIEND}")
    assert server.login(GUESSER)


def test_a_client_known_only_by_name_is_looked_up_on_request(server, dns):
    dns.answer = STRANGER
    server.write("/var/log/auth.log", "")
    rules = rulebook("0,1h = DEFAULT", logsource="/var/log/auth.log", resolve_hostnames=1)
    daemon = server.start_filter(rules)
    with server.path("/var/log/auth.log").open("a") as log:
        log.write(
            "Jan  1 00:00:00 host sshd[99]: error: PAM: Authentication failure"
            " for alice from far.example\n"
        )
    daemon.expect(f"blocked {STRANGER} for 1h")
