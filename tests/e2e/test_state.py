"""Nothing is lost: not to a restart, a reboot, kill -9, the clock or the disk."""

import glob
import random
import shutil
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

from sshdfilter.config import parse
from sshdfilter.core.ledger import Ledger
from sshdfilter.state import database
from sshdfilter.text import FOREVER
from tests.lab import FRIEND, GUESSER, rulebook, wait_for

STATE = "/var/lib/sshdfilter/SSHD.sqlite"
FIXTURES = Path(__file__).parents[1] / "fixtures"
RULES = rulebook("2,1h = DEFAULT")
OTHER = "203.0.113.5"


def left(server):
    return {row["address"]: row["seconds_left"] for row in server.json("list")}


def reboot(server):
    server.write("/run/boot_id", "another boot\n")
    server.run("mount", "--bind", "/run/boot_id", "/proc/sys/kernel/random/boot_id")
    server.run("nft", "flush", "ruleset")


@pytest.mark.parametrize("ending", ["stop", "kill", "reboot"])
def test_blocks_counts_and_history_come_back_without_mail(server, ending):
    daemon = server.start_filter(RULES + "SECTION OPTIONS\nmail='echo $ip >>/run/mailed'\n")
    session = server.session(FRIEND)
    server.guess(OTHER, times=2)
    server.guess(GUESSER, times=3)
    wait_for(lambda: server.read("/run/mailed"), "the alert")
    daemon.signal(signal.SIGTERM if ending == "stop" else signal.SIGKILL)
    daemon.wait()
    if ending == "reboot":
        reboot(server)

    daemon = server.start_filter()
    assert not server.reachable(GUESSER)
    assert 3300 < left(server)[GUESSER] <= 3600
    kinds = [entry["kind"] for entry in server.json("explain", GUESSER)["history"]]
    assert kinds == ["failed", "failed", "failed", "block"]
    server.guess(OTHER)
    wait_for(lambda: OTHER in server.read("/run/mailed"), "the third failure to block")
    assert server.read("/run/mailed").split() == [GUESSER, OTHER]
    assert server.run("nft", "list", "ruleset").stdout.count(GUESSER) == 1
    assert session.answers()


def test_state_of_format_1_opens_whole(server):
    # A real daemon wrote the fixture, with times of 50 years. It must never be made again.
    server.path(STATE).parent.mkdir()
    server.path(STATE).write_bytes((FIXTURES / "state-1.sqlite").read_bytes())
    server.write("/etc/sshdfilterrc", RULES + rulebook("9,1h = TRUSTED", trust_after=0))
    guesser = server.json("explain", GUESSER)
    assert (guesser["count"], guesser["offences"]) == (3, 1)
    assert [entry["user"] for entry in guesser["history"]] == ["root", "root", "root", None]
    assert guesser["blocks"][0]["rule"] == "2,2600w = DEFAULT"
    assert server.json("explain", FRIEND)["trusted"]
    assert [row["address"] for row in server.json("list", "--allowed")] == ["203.0.113.64/28"]

    daemon = server.start_filter()
    assert left(server)["2001:db8:66::/48"] is None
    assert not server.reachable(GUESSER)
    server.guess(OTHER)
    daemon.expect(f"blocked {OTHER} for 1h: 3 failures")


def test_state_of_format_1_is_upgraded_by_the_first_write_and_loses_nothing(tmp_path):
    path = str(shutil.copy(FIXTURES / "state-1.sqlite", tmp_path))

    def read(write):
        ledger = Ledger(parse(""), live=True)
        with closing(database.connect(path)) as db:
            database.load(db, ledger)
            if write:
                database.save(db, [{}])
            rows = {name: table.rows for name, table in ledger.tables.items()}
            return db.execute("PRAGMA user_version").fetchone()[0], rows, database.read_meta(db)

    version, rows, meta = read(write=False)
    assert version == 1  # an older daemon may still be writing to it
    assert read(write=True) == read(write=False) == (2, rows, meta)
    assert all(rows[name] for name in ("blocks", "counts", "offences", "logins", "allowed"))
    for block in rows["blocks"].values():
        assert block.since == (None if block.until == FOREVER else block.until - block.seconds)


def test_state_is_roots_alone(server):
    server.start_filter(RULES)
    server.sshdfilter("block", GUESSER)
    for name in (STATE, "/var/lib/sshdfilter", "/run/sshdfilter.sock.SSHD"):
        assert server.path(name).stat().st_mode & 0o077 == 0, name


@pytest.mark.parametrize("step", ["+30d", "-30d"])
def test_step_of_the_wall_clock_neither_ends_nor_stretches_a_block(server, step):
    (library,) = glob.glob("/usr/lib/*/faketime/libfaketime.so.1")
    # sshd's sandbox would not let the library read its file.
    server.write("/etc/sshd", '#!/bin/sh\nLD_PRELOAD= exec /usr/sbin/sshd "$@"\n', 0o755)
    server.write("/run/step", "+0")
    faked = {
        "LD_PRELOAD": library,
        "FAKETIME_TIMESTAMP_FILE": "/run/step",
        "FAKETIME_NO_CACHE": "1",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
    }
    daemon = server.start_filter(rulebook(sshdpath="/etc/sshd"), env=faked)
    session = server.session(FRIEND)
    server.sshdfilter("block", OTHER, "1h")
    server.sshdfilter("block", GUESSER, "2s")
    server.write("/run/step", step)
    daemon.expect(f"unblocked {GUESSER}: its time is up")
    (row,) = server.json("list")
    assert abs(row["expires"] - time.time()) > 29 * 86400, "the clock did not step"
    assert 3300 < row["seconds_left"] <= 3600
    assert daemon.stop() == 0

    server.start_filter(env=faked)
    assert 3300 < left(server)[OTHER] <= 3600
    assert not server.reachable(OTHER)
    assert session.answers()


def test_time_spent_suspended_counts_toward_a_block(server):
    # In a suspend the time since boot runs on, while timers and kernel time-outs stand still.
    program = """
import os, sys, time, sshdfilter.cli, sshdfilter.daemon.blocker
real = time.clock_gettime
time.clock_gettime = lambda clock: real(clock) + 7200 * os.path.exists("/run/woken")
sshdfilter.daemon.blocker._LONGEST_NAP = 0.2
sshdfilter.cli.main()
"""
    daemon = server.start(sys.executable, "-c", program, "-D", "-e")
    daemon.expect("ready:")
    server.sshdfilter("block", GUESSER, "1h")
    server.sshdfilter("block", OTHER, "3h")
    server.write("/run/woken", "")
    daemon.expect(f"unblocked {GUESSER}: its time is up")
    assert server.reachable(GUESSER)
    assert 3300 < left(server)[OTHER] <= 3600


def newer(path):
    with path.open("r+b") as file:
        file.seek(60)  # where SQLite keeps user_version
        file.write((3).to_bytes(4, "big"))


def garbage(path):
    path.write_bytes(b"not a database" * 1000)


def cut_short(path):
    path.write_bytes(path.read_bytes()[:5000])


@pytest.mark.parametrize(
    ("spoil", "fault"),
    [(newer, "has format 3"), (garbage, "is corrupt"), (cut_short, "is corrupt")],
)
def test_unusable_database_is_kept_and_filtering_goes_on(server, spoil, fault):
    server.sshdfilter("allow", OTHER)
    spoil(server.path(STATE))
    before = server.path(STATE).read_bytes()
    assert fault in server.sshdfilter("list", check=False).stderr

    daemon = server.start_filter(RULES)
    session = server.session(FRIEND)
    server.guess(GUESSER, times=3)
    daemon.expect(f"blocked {GUESSER}")
    status = server.sshdfilter("status", check=False)
    assert status.returncode == 1 and fault in status.stdout
    assert session.answers()
    assert daemon.stop() == 0
    assert server.path(STATE).read_bytes() == before


def test_full_disk_is_a_fault_until_there_is_room_again(server):
    server.path("/var/lib/sshdfilter").mkdir()
    server.run("mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", "/var/lib/sshdfilter")
    server.sshdfilter("block", OTHER)
    server.run("cp", "/dev/zero", "/var/lib/sshdfilter/filler", check=False)

    daemon = server.start_filter(RULES)
    session = server.session(FRIEND)
    assert not server.reachable(OTHER)
    server.guess(GUESSER, times=3)
    daemon.expect(f"blocked {GUESSER}")
    assert "full" in server.json("status")["faults"][0]

    server.path("/var/lib/sshdfilter/filler").unlink()
    daemon.expect("is being written again")
    assert server.json("status")["ok"]
    daemon.signal(signal.SIGKILL)
    daemon.wait()
    assert sorted(left(server)) == [GUESSER, OTHER]
    assert session.answers()


def test_disk_that_was_full_from_the_first_start_is_caught_up_with(server):
    server.path("/var/lib/sshdfilter").mkdir()
    server.run("mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", "/var/lib/sshdfilter")
    server.run("cp", "/dev/zero", "/var/lib/sshdfilter/filler", check=False)
    assert "full" in server.json("allow", FRIEND)["unsaved"]

    daemon = server.start_filter(RULES)
    server.sshdfilter("block", GUESSER)
    server.path("/var/lib/sshdfilter/filler").unlink()
    assert daemon.stop() == 0
    assert list(left(server)) == [GUESSER]


def test_stuck_writer_delays_no_block_and_its_death_loses_none(server):
    daemon = server.start_filter(rulebook("0,1h = DEFAULT"))
    ssh = server.ssh(GUESSER)
    assert ssh.prompted()
    server.sshdfilter("block", OTHER)
    (writer,) = set(server.pids("sshdfilter")) - {daemon.pid}
    server.kill(writer, signal.SIGSTOP)
    ssh.offer("wrong")
    daemon.expect(f"blocked {GUESSER}")
    server.kill(writer, signal.SIGKILL)
    daemon.expect("died; continuing with the state in memory only")
    assert daemon.stop() == 0
    assert sorted(left(server)) == [GUESSER, OTHER]


def test_idle_daemon_has_no_writer_until_there_is_something_to_store(server):
    daemon = server.start_filter(RULES)
    wait_for(lambda: server.pids("sshdfilter") == [daemon.pid], "the writer to end")
    assert server.json("block", GUESSER)["unsaved"] is None
    daemon.signal(signal.SIGKILL)
    daemon.wait()
    assert list(left(server)) == [GUESSER]


def test_soak_of_kills_refuses_no_login_and_loses_no_block(server):
    chance = random.Random(4)
    server.write("/etc/sshdfilterrc", rulebook("0,1h = NOID"))
    daemons = [server.start_filter()]
    session = server.session(FRIEND)
    probers = [f"198.18.0.{number}" for number in range(1, 151)]
    for address in probers:
        server.client.add_address(address)
    done = threading.Event()

    def probe():
        for address in probers:
            try:
                with server.connect(address) as link:
                    link.sendall(b"GET / HTTP/1.0\r\n\r\n")
                    link.recv(100)
            except ConnectionError:  # the hand-over, or the block itself
                pass
            if done.wait(0.05):  # the pace of the attack
                return

    with ThreadPoolExecutor(1) as pool:
        probing = pool.submit(probe)
        try:
            for _ in range(8):
                ssh = server.ssh(FRIEND)
                assert ssh.prompted()
                threading.Timer(chance.uniform(0, 0.3), daemons[-1].popen.kill).start()
                assert ssh.login()
                daemons[-1].wait()
                assert server.login(FRIEND)
                # Every other time, a start is killed too.
                if chance.random() < 0.5:
                    daemons.append(server.start_filter(ready=False))
                    threading.Timer(chance.uniform(0, 0.6), daemons[-1].popen.kill).start()
                    daemons[-1].wait()
                daemons.append(server.start_filter())
                assert session.answers()
        finally:
            done.set()
        probing.result()

    told = {a for a in probers for daemon in daemons if f": blocked {a} " in daemon.output}
    assert len(told) > 5
    assert told <= set(left(server))
    ruleset = server.run("nft", "list", "ruleset").stdout
    assert all(ruleset.count(f"{address} ") == 1 for address in told)
