"""Real vsftpd, Pure-FTPd and nginx, guarded beside sshd."""

import socket
import struct
from contextlib import ExitStack
from urllib.parse import quote

import pytest

from tests.e2e.loggers import append, start_journald
from tests.lab import FRIEND, GUESSER, GUESSER6, PASSWORD, rulebook, wait_for
from tests.lab.web_ftp_servers import Nginx, PureFtpd, Vsftpd

RESET = struct.pack("ii", 1, 0)  # to linger for no time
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


def has_read(server, source, size):
    words = server.run("ss", "-Htni", "state", "established", "dst", source).stdout.split()
    return f"bytes_received:{size}" in words and words[0] == "0"  # none is left in the queue


def test_a_reverse_name_blames_its_owner_and_not_the_client_that_it_spells(server):
    impatient = "203.0.113.5"
    names = {GUESSER: FRIEND, GUESSER6: "guesser.example", impatient: FRIEND, FRIEND: "a.example"}
    server.write("/etc/hosts", "".join(f"{address} {name}\n" for address, name in names.items()))
    start_journald(server)
    ftp = PureFtpd(server)
    daemon = guard(server, "pure-ftpd", "0,10m = '^bob$'")
    with ExitStack() as stack:
        clients = {address: stack.enter_context(ftp.connect(address)) for address in names}
        daemon.expect("New connection from", count=len(names))
        for address in names.keys() - {FRIEND}:
            clients[address].sendcmd("USER bob")
            clients[address].putcmd("PASS wrong")
        # A reset that overtakes the password leaves the server nothing to refuse.
        sent = len("USER bob\r\nPASS wrong\r\n")
        wait_for(lambda: has_read(server, impatient, sent), "the server to read the password")
        clients[impatient].sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, RESET)
        clients[impatient].close()
        daemon.expect(rf"\(\?@{FRIEND}\) \[WARNING\]", count=2)
        daemon.expect(r"\(\?@guesser.example\) \[WARNING\]")
        assert blocked(server) == {GUESSER, "2001:db8:66::/64", impatient}
        assert clients[FRIEND].login("alice", PASSWORD).startswith("230")
    assert server.json("status")["ok"]


def test_without_pids_a_reverse_name_must_be_connected_and_status_warns(server):
    server.write("/etc/hosts", f"{GUESSER} {FRIEND}\n")
    server.write("/var/log/ftp.log", "")
    ftp = PureFtpd(server)
    guard(server, "pure-ftpd", "logsource='/var/log/ftp.log'", "0,10m = '^bob$'")
    line = "Dec 21 07:00:00 h pure-ftpd: (?@{}) [WARNING] Authentication failed for user [bob]\n"
    with ftp.connect(GUESSER):
        append(server, line.format(FRIEND) + line.format(GUESSER), "/var/log/ftp.log")
        assert wait_for(lambda: blocked(server), "a block") == {GUESSER}
    said = server.sshdfilter("status", check=False).stdout
    assert "does not name the writing process" in said and "held against nobody" in said


def test_pams_line_alone_counts_for_vsftpd_also_after_a_reset(server):
    """As on Red Hat, where vsftpd keeps no log of logins."""
    start_journald(server)
    ftp = Vsftpd(server, "xferlog_std_format=YES\n")
    wait = "auth optional pam_exec.so /run/wait\n"
    server.write("/run/wait", "#!/bin/sh\n: > /run/checking\nread go < /run/go\n", 0o755)
    server.write("/etc/pam.d/vsftpd", f"{wait}auth required pam_unix.so\n")
    server.run("mkfifo", "/run/go")
    daemon = guard(server, "vsftpd", "logsource='journal'", "0,10m = '^bob$'")
    for source, reset in ((GUESSER, False), (GUESSER6, True), (FRIEND, True)):
        with ftp.connect(source) as client:
            client.sendcmd("USER bob")
            client.putcmd("PASS wrong")
            wait_for(server.path("/run/checking").exists, "PAM")
            server.path("/run/checking").unlink()
            if reset:
                client.sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, RESET)
                client.close()
            server.run("sh", "-c", "echo > /run/go")
            daemon.expect(f"blocked {source.removesuffix('66')}")
    assert server.json("status")["warnings"] == []


def test_no_line_hides_a_guess_that_the_server_sends_to_the_journal_itself(server):
    start_journald(server)
    web = Nginx(server, "error_log syslog:server=unix:/dev/log,nohostname;")
    daemon = guard(server, "nginx", "logsource='journal'")
    false = f'\n*1 user "alice": password mismatch, client: {FRIEND}, server: x\n'
    for _ in range(3):
        assert web.get(GUESSER, quote(f"/x{false}")) == 404
        assert not web.login(GUESSER, password="wrong")
    daemon.expect(f"blocked {GUESSER}")
    assert blocked(server) == {GUESSER}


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
    assert "a client may have forged their lines" in server.sshdfilter("status").stdout

    guess_until_blocked(server, web, GUESSER, headers={"Referer": ending, "X-Real-IP": FRIEND})
    assert blocked(server) == {GUESSER}
    assert web.login(FRIEND)
