"""Logins go on, whatever happens to the filter. A session is held open through every test."""

import signal
import socket
import sys

import pytest

from tests.lab import FRIEND, GUESSER, rulebook, wait_for

STRICT = rulebook("0,10m = DEFAULT")
BROKEN = rulebook("0,10m = DEFAULT", ip=["+198.51.100.0/33"])


@pytest.fixture
def guarded(server):
    """Starts the filter and a session. Afterwards that session answers, and a new login works."""
    sessions = []

    def start(rules=STRICT, *arguments, **options):
        daemon = server.start_filter(rules, *arguments, **options)
        sessions.append(server.session(FRIEND))
        return daemon

    yield start
    assert sessions and all(session.answers() for session in sessions)
    assert server.login(FRIEND)


def reload(server, daemon, rules):
    listening = daemon.output.count("Server listening")
    server.write("/etc/sshdfilterrc", rules)
    daemon.signal(signal.SIGHUP)
    daemon.expect("Server listening", listening + 2)


def test_broken_rulebook_at_start_blocks_no_one(server, guarded):
    server.sshdfilter("block", "203.0.113.5")
    daemon = guarded(BROKEN)
    daemon.expect(r"/etc/sshdfilterrc:4: .*198\.51\.100\.0/33")
    daemon.expect("has errors, so no one is blocked")
    assert server.guess(GUESSER, times=3) == 3
    assert server.reachable("203.0.113.5")
    status = server.sshdfilter("status", check=False)
    assert status.returncode == 1
    assert "has errors, so no one is blocked" in status.stdout

    reload(server, daemon, STRICT)
    wait_for(lambda: not server.reachable("203.0.113.5"), "the stored block")
    assert server.json("status")["ok"]


def test_bug_in_the_rulebook_reader_still_starts_sshd(server):
    daemon = start_with_bug(server, "config.policies.read_users", "list(a[0])")
    daemon.expect("has errors, so no one is blocked")
    assert server.login(FRIEND)


def test_broken_reload_keeps_the_rulebook_and_a_good_one_lifts_exempt_blocks(server, guarded):
    daemon = guarded()
    reload(server, daemon, BROKEN)
    daemon.expect("has errors; the old rulebook stays")
    server.guess(GUESSER)
    daemon.expect(f"blocked {GUESSER} for 10m")

    reload(server, daemon, rulebook("0,10m = DEFAULT", ip=[f"+{GUESSER}"]))
    daemon.expect(f"unblocked {GUESSER}: exempt by")
    assert server.login(GUESSER)


def test_reload_moves_the_blocks_to_another_firewall(server, guarded):
    daemon = guarded()
    server.sshdfilter("block", GUESSER)
    reload(server, daemon, rulebook(firewall="iptables"))
    wait_for(lambda: server.json("status")["firewall"] == "iptables", "the new back end")
    wait_for(lambda: not server.reachable(GUESSER), "the block")
    assert "inet sshdfilter" not in server.run("nft", "list", "tables").stdout


SLOW_TO_LIFT = rulebook(
    firewalladd="echo add $ip >>/run/fw",
    firewalldel="touch /run/lifting; until sleep .2; [ -e /run/go ]; do :; done; "
    "echo del $ip >>/run/fw",
)


@pytest.fixture
def changing(server):
    """A daemon in the midst of changing its firewall, with more to lift than it does at once."""
    daemon = server.start_filter(SLOW_TO_LIFT)
    server.write("/run/list", "".join(f"203.0.113.{number}\n" for number in range(10)))
    server.sshdfilter("import", "/run/list")
    reload(server, daemon, SLOW_TO_LIFT + rulebook(command_timeout="1m"))
    wait_for(server.path("/run/lifting").exists, "the old firewall's end")
    return daemon


def changes(server):
    return server.read("/run/fw").split()[::2]


def test_stop_during_a_change_of_firewall_leaves_no_rule(server, changing):
    changing.signal(signal.SIGTERM)
    wait_for(lambda: not server.path("/run/sshdfilter.sock.SSHD").exists(), "the stop")
    server.write("/run/go", "")
    assert changing.wait() == 0
    assert changes(server) == ["add"] * 10 + ["del"] * 10


def test_reload_during_a_change_of_firewall_loses_no_block(server, changing):
    reload(server, changing, server.read("/etc/sshdfilterrc"))
    server.write("/run/go", "")
    wait_for(lambda: len(changes(server)) >= 30, "the change")
    assert changes(server) == ["add"] * 10 + ["del"] * 10 + ["add"] * 10


def test_bad_sshd_config_at_reload_leaves_sshd_listening(server, guarded):
    daemon = guarded()
    server.write("/etc/ssh/sshd_config", "Nonsense yes\n")
    daemon.signal(signal.SIGHUP)
    daemon.expect("sshd keeps its old configuration: .*Bad configuration option: Nonsense")


def test_logins_never_wait_on_a_frozen_filter(server, guarded):
    daemon = guarded()
    listener = server.json("status")["sshd_pid"]
    daemon.signal(signal.SIGSTOP)
    # Fills sshd's own stderr, as thousands of connections would.
    flood = (
        "import ctypes, os\n"
        f"fd = ctypes.CDLL(None).syscall(438, os.pidfd_open({listener}), 2, 0)\n"  # pidfd_getfd
        "for _ in range(100_000): os.write(fd, b'noise\\r\\n')"
    )
    assert "BlockingIOError" in server.run(sys.executable, "-c", flood, check=False).stderr
    assert server.login(FRIEND)

    daemon.signal(signal.SIGCONT)
    wait_for(lambda: server.json("status")["records"] > 1000, "the backlog")
    server.guess(GUESSER)
    wait_for(lambda: not server.reachable(GUESSER), "the block")


@pytest.mark.parametrize("firewall", ["nftables", "iptables"])
def test_killed_filter_leaves_sshd_and_the_next_takes_over(server, guarded, firewall):
    daemon = guarded(rulebook(firewall=firewall))
    orphan = server.json("status")["sshd_pid"]
    server.sshdfilter("block", "203.0.113.5")
    server.sshdfilter("block", GUESSER, "2s")
    daemon.signal(signal.SIGKILL)
    daemon.wait()
    assert server.login(FRIEND)
    wait_for(lambda: server.reachable(GUESSER), "the kernel's time-out")

    daemon = guarded(None)
    daemon.expect(f"taking over from the sshd of an earlier run, pid {orphan}")
    assert not server.alive(orphan)
    assert not server.reachable("203.0.113.5")


def test_takeover_spares_a_stranger_with_the_old_pid(server, guarded):
    stranger = server.start("sleep", "600")
    server.write("/run/sshdfilter.sshd.SSHD", f"{stranger.pid} 1")
    guarded()
    assert stranger.running


def test_takeover_spares_the_orphan_while_sshd_config_is_bad(server, guarded):
    daemon = guarded()
    daemon.signal(signal.SIGKILL)
    daemon.wait()
    server.write("/etc/ssh/sshd_config", "Nonsense yes\n")
    done = server.sshdfilter(check=False)
    assert done.returncode == 1
    assert "is left as it is" in done.stderr


def start_with_bug(server, function, when):
    """The daemon, with a function of the package that raises `when` its arguments `a` say so."""
    program = f"""
import sys, sshdfilter.cli, sshdfilter.daemon.startup
real = sshdfilter.{function}
sshdfilter.{function} = lambda *a, **k: 1 / 0 if {when} else real(*a, **k)
sys.exit(sshdfilter.cli.main())
"""
    server.write("/etc/sshdfilterrc", STRICT)
    daemon = server.start(sys.executable, "-c", program, "-D", "-e")
    daemon.expect("ready:")
    return daemon


def test_bug_on_one_record_is_counted_and_the_next_is_handled(server):
    daemon = start_with_bug(
        server, "core.recogniser.Recogniser.feed", "'Failed password for b' in a[1]"
    )
    session = server.session(FRIEND)
    server.guess("203.0.113.5", "bob")
    daemon.expect("internal error, carrying on: ZeroDivisionError")
    server.guess(GUESSER)
    daemon.expect(f"blocked {GUESSER}")
    assert server.json("status")["errors"] == 1
    assert session.answers()


def test_bug_at_start_leaves_sshd_running(server):
    daemon = start_with_bug(server, "daemon.blocker.Blocker.open", "True")
    daemon.expect("sshd runs unguarded")
    assert server.login(FRIEND)
    assert "could not start" in server.sshdfilter("status", check=False).stdout
    assert daemon.stop() == 0


def test_start_misses_neither_sshds_ports_nor_a_reload(server):
    # Without netlink, the loop turns while ifconfig runs and the filter is only half made.
    program = """
import sys, sshdfilter.cli, sshdfilter.system.interfaces as interfaces
interfaces.watch_addresses = lambda *_: open("/no/netlink")
interfaces._IFCONFIG = interfaces.jobs.Command(["cat", "/run/ifconfig"])
sshdfilter.cli.main()
"""
    server.run("mkfifo", "/run/ifconfig")
    daemon = server.start(sys.executable, "-c", program, "-D", "-e")
    daemon.expect("Server listening", 2)
    assert server.login(FRIEND)
    server.write("/etc/sshdfilterrc", STRICT)
    daemon.signal(signal.SIGHUP)
    server.path("/run/ifconfig").write_text("")
    assert "guards port 22 " in daemon.expect("ready: .*")[0]
    daemon.expect("reloaded /etc/sshdfilterrc")


def test_crashed_sshd_is_restarted_with_back_off(server, guarded):
    daemon = guarded()
    for number, when in enumerate(["now", "in 1s"], 2):
        server.kill(server.json("status")["sshd_pid"], signal.SIGKILL)
        daemon.expect(f"sshd ended by signal 9; starting it again {when}")
        daemon.expect("Server listening", 2 * number)
    wait_for(lambda: server.json("status")["ok"], "a clean bill of health")
    assert server.json("status")["sshd_restarts"] == 2


def test_sshd_that_is_told_to_stop_ends_the_filter(server):
    daemon = server.start_filter(STRICT)
    session = server.session(FRIEND)
    server.kill(server.json("status")["sshd_pid"])
    assert daemon.wait() == 0
    assert session.answers()


def test_stuck_syslog_delays_nothing(server):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as deaf:
        deaf.bind(str(server.path("/dev/log")))
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as filler:
            filler.setblocking(False)
            filler.connect(str(server.path("/dev/log")))
            with pytest.raises(BlockingIOError):
                while True:
                    filler.send(b"x")
            server.write("/etc/sshdfilterrc", STRICT)
            server.sshdfilter()
            session = server.session(FRIEND)
            server.guess(GUESSER)
            wait_for(lambda: not server.reachable(GUESSER), "the block")
            assert session.answers()

        # Nothing was lost meanwhile.
        deaf.settimeout(30)
        while f"blocked {GUESSER}".encode() not in deaf.recv(4096):
            pass


def test_hanging_mail_and_dns_delay_nothing(server, guarded):
    server.write("/etc/nsswitch.conf", server.read("/etc/nsswitch.conf") + "hosts: dns\n")
    with server.network(), socket.socket(type=socket.SOCK_DGRAM) as resolver:
        resolver.bind(("127.0.0.1", 53))
        rules = rulebook("0,10m = DEFAULT", ip=["+office.example"])
        daemon = guarded(rules + "SECTION OPTIONS\nmail='sleep 600'\n")
        for address in (GUESSER, "203.0.113.5"):
            server.guess(address)
            daemon.expect(f"blocked {address}")
        wait_for(lambda: server.pids("sleep"), "the mail command")
        resolver.settimeout(30)
        assert b"office" in resolver.recv(512)


def test_hanging_firewall_command_is_ended_and_reported(server, guarded):
    rules = rulebook(
        "0,10m = DEFAULT", firewalladd="sleep 600 # $ip", firewalldel=": $ip", command_timeout="1s"
    )
    daemon = guarded(rules)
    server.guess(GUESSER)
    assert server.login(FRIEND)
    daemon.expect(f"could not block {GUESSER}: .*did not finish within 1s")
    assert not server.json("status")["ok"]


def test_read_only_run_folder_does_not_keep_sshd_down(server, guarded):
    server.run("mount", "-o", "remount,ro,bind", "/run")
    daemon = guarded()
    server.guess(GUESSER)
    daemon.expect(f"blocked {GUESSER}")
