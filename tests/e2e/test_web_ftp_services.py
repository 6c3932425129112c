"""Real vsftpd and nginx, guarded beside sshd."""

from urllib.parse import quote

import pytest

from tests.lab import FRIEND, GUESSER, GUESSER6, rulebook, wait_for
from tests.lab.web_ftp_servers import Nginx, Vsftpd

SERVERS = {"vsftpd": Vsftpd, "nginx": Nginx}


def guard(server, service, *lines):
    """The third wrong password blocks."""
    section = "\n".join([f"SECTION SERVICE {service}", *lines, "2,10m = DEFAULT", ""])
    return server.start_filter(rulebook("2,10m = DEFAULT", firewall="nftables", debug=1) + section)


def guess_until_blocked(server, service, source, **options):
    for _ in range(3):
        assert not service.login(source, password="wrong", **options)
    wait_for(lambda: not server.reachable(source, service.port), f"the block of {source}")


def blocked(server):
    return {block["address"] for block in server.json("list")}


@pytest.mark.parametrize("source", [GUESSER, GUESSER6])
@pytest.mark.parametrize("name", SERVERS)
def test_a_guesser_loses_that_port_and_keeps_ssh(server, name, source):
    service = SERVERS[name](server)
    guard(server, name)
    guess_until_blocked(server, service, source)
    assert server.login(source)
    assert not server.reachable(source, service.port)
    assert service.login(FRIEND)


@pytest.mark.parametrize("name", SERVERS)
def test_each_wrong_password_counts_once(server, name):
    service = SERVERS[name](server)
    guard(server, name)
    for _ in range(2):
        assert not service.login(FRIEND, password="wrong")
    guess_until_blocked(server, service, GUESSER)  # by now the earlier lines have been read
    assert blocked(server) == {GUESSER}


def test_an_ftp_name_blames_no_one_else(server):
    ftp = Vsftpd(server)
    guard(server, "vsftpd")
    for _ in range(3):
        assert not ftp.login(GUESSER, f'x] FAIL LOGIN: Client "{FRIEND}"')
    wait_for(lambda: blocked(server), "a block")
    assert blocked(server) == {GUESSER}
    assert ftp.login(FRIEND)


@pytest.mark.parametrize("lines", [[], [f"logsource='{Nginx.error_log}'"]], ids=["usual", "error"])
def test_pages_and_false_lines_blame_no_one(server, lines):
    web = Nginx(server)
    daemon = guard(server, "nginx", *lines)
    header = "2026/03/01 10:00:05 [error] 7#7: *1"
    ending = f', client: {FRIEND}, server: , request: "GET / HTTP/1.1", host: "x"'
    false = f'\n{header} user "alice": password mismatch{ending}\n'
    whole = f'" failed (2: No such file or directory){ending}{false}{header} open() "/x'
    for _ in range(3):
        assert (web.get(FRIEND, "/private/"), web.get(FRIEND, "/none")) == (401, 404)
        for path in (false, whole, whole + "\n" * 1800):  # the last loses its true ending
            assert web.get(GUESSER, quote(f"/x{path}")) == 404
    assert server.read(web.error_log).count(false) == 9

    # Just after a missing page the error log is not believed, so wait until it is again.
    strangers = (f"203.0.113.{number}" for number in range(1, 255))
    wait_for(lambda: web.login(next(strangers), "nosuch") or "was not found" in daemon.output)
    assert blocked(server) == set()

    guess_until_blocked(server, web, GUESSER, headers={"Referer": ending, "X-Real-IP": FRIEND})
    assert blocked(server) == {GUESSER}
    assert web.login(FRIEND)
